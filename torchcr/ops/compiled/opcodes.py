"""The operations of a scalar graph. They are plain integers, since Numba reads them as constants."""

EXP, EXPM1, LOG, LOG1P, LOG_SIGMOID, SQRT, LGAMMA, ERFC, LOG_NDTR, FLOOR, DETACH = range(11)
ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, EQUAL = range(11, 17)
WHERE, LINEAR, LARGEST, PRODUCT = range(17, 21)

WITHOUT_GRADIENT = frozenset({FLOOR, DETACH, LESS, EQUAL, LARGEST})
