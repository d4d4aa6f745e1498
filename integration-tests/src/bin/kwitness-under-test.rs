//! The same program as `kwitness`. Cargo rebuilds a binary only for the tests of its own package.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    kwitness::main(kwitness::emitters::Registry::builtin())
}
