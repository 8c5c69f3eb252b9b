// A round allocates and frees buffers of several MB. glibc hands those back to the kernel each
// time, and the page faults then take a third of the round.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pruw::run(std::env::args_os(), pruw::local::Program::current()).into()
}
