def filter_file() -> None:
    pass
