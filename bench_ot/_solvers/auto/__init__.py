"""`auto`, and the parts that it is made of. Each part wraps the Sinkhorn or IBP step."""
