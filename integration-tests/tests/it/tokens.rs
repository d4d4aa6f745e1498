//! JWTs that the proxy must read as the broker does.
