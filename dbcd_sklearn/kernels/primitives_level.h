/* One vector level of the primitives, for every storage. The includer defines LEVEL and TARGET,
 * and SIGNED_BYTES and UNSIGNED_BYTES, which widen the four bytes at an address to a quad. */

#define TYPED(name) LEVEL(name##_f64)
#define VALUE double
#define WIDENED FOUR_AT
#include "primitives_values.h"

#define TYPED(name) LEVEL(name##_f32)
#define VALUE float
#define WIDENED FOUR_AT
#include "primitives_values.h"

#define TYPED(name) LEVEL(name##_i8)
#define VALUE int8_t
#define WIDENED SIGNED_BYTES
#include "primitives_values.h"

#define TYPED(name) LEVEL(name##_u8)
#define VALUE uint8_t
#define WIDENED UNSIGNED_BYTES
#include "primitives_values.h"

#define BY_INDEX(values) { \
    [ABSENT] = &LEVEL(primitives_dense_##values), [UINT16] = &LEVEL(primitives_u16_##values), \
    [INT32] = &LEVEL(primitives_i32_##values), [INT64] = &LEVEL(primitives_i64_##values), \
}
static const Primitives *const LEVEL(table)[UINT8 + 1][INT64 + 1] = {
    [FLOAT64] = BY_INDEX(f64), [FLOAT32] = BY_INDEX(f32), [INT8] = BY_INDEX(i8), [UINT8] = BY_INDEX(u8),
};

#include "small_gram.h"

#undef BY_INDEX
#undef LEVEL
#undef TARGET
#undef SIGNED_BYTES
#undef UNSIGNED_BYTES
