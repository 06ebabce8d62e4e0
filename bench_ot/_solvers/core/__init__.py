"""What every solver is written with."""
