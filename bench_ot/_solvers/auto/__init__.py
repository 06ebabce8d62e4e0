"""`auto`, and the parts that it is made of. policy.py says which part runs when."""
