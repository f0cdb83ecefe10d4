fn main() -> std::process::ExitCode {
    l2b::main()
}
