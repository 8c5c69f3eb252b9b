fn main() -> std::process::ExitCode {
    pruw::run(std::env::args_os(), pruw::local::Program::current()).into()
}
