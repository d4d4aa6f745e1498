fn main() -> std::process::ExitCode {
    kwitness::main(kwitness::emitters::Registry::builtin())
}
