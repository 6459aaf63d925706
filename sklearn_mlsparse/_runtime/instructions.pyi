BUILT: tuple[str, ...]
IN_USE: str
