COMPILER: str
BUILT: tuple[str, ...]
IN_USE: str
CAP: str
