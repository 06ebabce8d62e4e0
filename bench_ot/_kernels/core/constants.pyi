BLOCK: int
FLUSH: float
MARGIN: float
