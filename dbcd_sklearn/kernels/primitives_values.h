/* The primitives for one type of value and every type of index. The includer defines TYPED, VALUE
 * and WIDENED. */

#define NAME(name) TYPED(name##_dense)
#include "primitives_body.h"

#define NAME(name) TYPED(name##_u16)
#define INDEX uint16_t
#include "primitives_body.h"

#define NAME(name) TYPED(name##_i32)
#define INDEX int32_t
#include "primitives_body.h"

#define NAME(name) TYPED(name##_i64)
#define INDEX int64_t
#include "primitives_body.h"

#undef TYPED
#undef VALUE
#undef WIDENED
