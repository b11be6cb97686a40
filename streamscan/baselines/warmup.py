"""How far a baseline is from being trusted."""


class WarmsUp:
    age: int
    """Slices seen."""
    warmup: int
    """Slices that only teach."""

    @property
    def ready(self) -> bool:
        return self.age > self.warmup

    @property
    def progress(self) -> float:
        return min(1.0, self.age / (self.warmup + 1))
