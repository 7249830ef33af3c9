"""The largest input that the readers take."""

MAX_INDEX = 2**28
MAX_LINE_BYTES = 64 * 2**20
MAX_ENTRIES = 2**31 - 1  # what int32 row offsets can count
MAX_LABEL_BYTES = 200  # an array of str gives every row the room of the longest label
MAX_NUMBER_NAMES = 10_000  # more distinct numbers than this are targets, and their spelling is not kept
MAX_HASH_BITS = 28
MAX_NAME_BYTES = 1024  # of a feature that is hashed
