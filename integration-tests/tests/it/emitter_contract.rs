//! The contract that every emitter keeps, whatever its destination does.
