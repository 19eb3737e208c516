"""The names and numbers of a saved matrix's folder, which docs/large-data.md describes."""

#: The file that describes the matrix. A folder holds a matrix from the moment that it appears.
MANIFEST = "matrix.json"
FORMAT, VERSION = "dbcd_sklearn.matrix", 1
#: The name of the one file that holds all arrays. It is new at each save, so that a reader never
#: sees one matrix's manifest beside another's data.
DATA_NAME = r"data-[0-9a-f]{12}\.bin"
#: Each array starts at a multiple of a cache line. So many bytes of header come before the first.
ALIGNMENT = 64
HEADER = FORMAT.encode().ljust(ALIGNMENT, b"\0")
#: Each run of this many bytes has its own checksum, so that ranks can share the checking.
CHECKED_BYTES = 2**24
