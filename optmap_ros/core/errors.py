"""The errors that name a cause the user can act on."""


class OptMapError(Exception):
    """A problem with the input or the environment, shown without a traceback."""


class RejectedScanError(OptMapError):
    """One scan or pose that cannot be stored. `reason` is the key it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class DamagedScanError(OptMapError):
    """Stored points that are missing or fail their checksum."""

    def __init__(self, rows: list[int], detail: str) -> None:
        super().__init__(detail)
        self.rows = rows
