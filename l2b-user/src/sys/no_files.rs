//! Runs a job on a thread of its own, on which every attempt to open a file fails.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_ulong, sock_filter};

/// `None` if no thread can be made, or the job panics. Without seccomp, the job can open files.
pub fn run<T: Send>(job: impl FnOnce() -> T + Send) -> Option<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || {
            refuse_opening();
            job()
        });
        thread.ok()?.join().ok()
    })
}

/// A seccomp filter binds only the thread that installs it, and ends with that thread.
fn refuse_opening() {
    let instruction = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        // The number of the system call is the first word of `struct seccomp_data`.
        instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        instruction(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::SYS_openat as u32),
        instruction(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | libc::ENOENT as u32),
        instruction(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    if nix::sys::prctl::set_no_new_privs().is_ok() {
        let mode = c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the call only reads `program` and the instructions that it points to.
        unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_job_cannot_open_files() {
        let opens = || std::fs::File::open("/dev/null").is_ok();
        assert_eq!((super::run(opens), opens()), (Some(false), true));
    }
}
