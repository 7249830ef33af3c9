"""What reading a training file settles for every file read after it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class FileLayout:
    """What `load_svmlight` found. Pass it back as `layout=` to read a test file alike.

    Attributes:
        zero_based: Whether the first column has index 0 rather than 1.
        n_features: The number of columns.
        labels: Each distinct label as the file first spells it: numbers in numeric order, words in code
            point order. None for more than 10,000 distinct numbers.
        n_ignored: How many non-zero entries were left out because they lay outside the columns.
        hash_bits: If features are hashed, into `2**hash_bits` columns.
    """

    zero_based: bool
    n_features: int
    labels: tuple[str, ...] | None = None
    n_ignored: int = 0
    hash_bits: int | None = None
