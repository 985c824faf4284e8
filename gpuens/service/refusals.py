"""A request that is not carried out."""

from gpuens.errors import InputError


class RefusedError(InputError):
    """With its HTTP status. Any other InputError is answered with 422."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
