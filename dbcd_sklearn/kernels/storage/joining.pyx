"""The rows of blocks that stand side by side, as lines that read each block where it is."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from dbcd_sklearn.kernels.storage.lines cimport Lines, address, storage_of, strided_address
from dbcd_sklearn.kernels.runtime cimport (
    ABSENT,
    CODED_BLOCK,
    DENSE_BLOCK,
    INT32,
    SPARSE_BLOCK,
    Block,
    Blocks,
    primitives_for,
)

from dbcd_sklearn.kernels.runtime import vector_level
from dbcd_sklearn.kernels.storage.lines import common_dtype

# The columns from which a call of a vectorised loop for each row beats a loop over the rows.
cdef int64_t LEAST_RUN = 8


def joined_rows(int64_t n_rows, parts):
    """Join dense arrays, the `Lines` of CSR matrices, and fields given as `(codes, n_levels)`.

    Each part has `n_rows` rows. A field has at least one level, and one dimension.
    """
    if n_rows >= 2**32:
        raise ValueError("One process can hold fewer than 2**32 rows of a joined matrix.")
    table, header = np.zeros((len(parts), sizeof(Block) // 8)), np.zeros(sizeof(Blocks) // 8)
    cdef Blocks* whole = <Blocks*> address(header)
    cdef Block* blocks = <Block*> address(table)
    cdef Block* block
    cdef Lines lines = Lines.__new__(Lines)
    cdef int n_sparse = 0
    cdef bint dense = True
    dtypes, slots = [], []
    whole.blocks, whole.n_blocks, whole.avx2 = blocks, len(parts), vector_level() == "avx2"
    whole.n_slotted = sum([not isinstance(part, Lines) for part in parts])
    for part in parts:
        if isinstance(part, Lines):
            block, n_sparse = blocks + whole.n_slotted + n_sparse, n_sparse + 1
            _describe_sparse(block, part, n_rows)
            lines.nnz += part.nnz
        else:
            block = blocks + len(slots)
            _describe_slots(block, part, n_rows)
            slots.append(block.n_slots)
        block.first_column, block.first_slot = lines.length, whole.n_slots
        lines.length += block.width
        whole.n_slots += block.n_slots
        dtypes.append(np.uint8 if block.kind == CODED_BLOCK else part.dtype)
        dense &= block.kind == DENSE_BLOCK
    if lines.length >= 2**31:
        raise ValueError("A joined matrix must have fewer than 2**31 columns.")
    owners = np.repeat(np.arange(len(slots), dtype=np.int32), np.array(slots, dtype=np.intp))
    whole.block_of_slot = <int32_t*> address(owners)
    lines.n_lines, lines.nnz = n_rows, lines.nnz + n_rows * whole.n_slots
    lines.set_storage(storage_of(common_dtype(dtypes)), ABSENT if dense else INT32, False)
    lines.blocks, lines.owners = whole, (table, header, owners, *parts)
    return lines


cdef _describe_sparse(Block* block, Lines rows, int64_t n_rows):
    if rows.indptr == NULL or not rows.uniform or rows.n_lines != n_rows:
        raise ValueError(f"Expected the {n_rows} rows of a sparse matrix.")
    block.kind, block.width, block.ops = SPARSE_BLOCK, rows.length, rows.ops
    block.values, block.value_type = rows.values, rows.value_type
    block.indices, block.index_type = rows.indices, rows.index_type
    block.pointers, block.pointer_type = rows.indptr, rows.pointer_type


cdef _describe_slots(Block* block, part, int64_t n_rows):
    if isinstance(part, tuple):
        array, block.width = part
        block.kind, block.n_slots = CODED_BLOCK, 1
        if block.width < 1 or array.dtype.kind not in "iub":
            raise ValueError("A field needs integer codes and at least one level.")
    else:
        array, block.kind, block.column_step = part, DENSE_BLOCK, part.strides[1]
        block.width = block.n_slots = part.shape[1]
    if len(array) != n_rows:
        raise ValueError(f"Expected {n_rows} rows.")
    block.values, block.row_step = strided_address(array), array.strides[0]
    block.value_type = storage_of(array.dtype)
    if block.n_slots >= LEAST_RUN and block.column_step == array.itemsize:
        block.ops = primitives_for(block.value_type, ABSENT)
