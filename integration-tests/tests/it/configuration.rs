//! Configuration files and variables as people write them.
