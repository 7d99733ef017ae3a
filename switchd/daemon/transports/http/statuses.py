"""The HTTP status of each kind of refusal."""

from switchd.protocol.errors import Cause

STATUS = {
    Cause.MALFORMED: 400,
    Cause.NO_TOKEN: 401,
    Cause.FORBIDDEN: 403,
    Cause.NOT_FOUND: 404,
    Cause.TOO_SLOW: 408,
    Cause.CONFLICT: 409,
    Cause.TOO_LARGE: 413,
    Cause.INVALID: 422,
    Cause.TOO_MANY: 429,
    Cause.UNAVAILABLE: 503,
}
