"""The error that bad input raises. It is here so that a sampler can raise it too."""


class DataError(ValueError):
    """Input that cannot be used. `problems` holds each one, with its place and its remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n- ".join([f"{len(self.problems)} problems:", *self.problems])
