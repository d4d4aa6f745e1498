// glibc places the two buffers of a TLS connection so that AMD's Zen 3 copies between them slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    kwitness::main(kwitness::emitters::Registry::builtin())
}
