class Splitter:
    def __init__(
        self,
        delimiter: str,
        width: int,
        date: slice | None,
        web_size: int | None,
        blank_extras: bool,
        longest: int,
    ) -> None: ...
    def __call__(self, text: bytes, start: int) -> tuple[int, int, list[str]]: ...

def split_objects(text: bytes, frame: list[bytes]) -> tuple[int, int, list[str]]: ...
