BLOCK: int
FLUSH: float
MARGIN: float
SINGLE_ERROR: float
