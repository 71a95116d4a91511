//! Threads, and life under a process's limits.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::sync::{Arc, Barrier};

use headrace::net::{self, SetupError};

use super::*;

/// Runs `body` in a process of its own, by starting this test again: limits are process-wide.
fn in_own_process(body: impl FnOnce()) {
    const MARK: &str = "HEADRACE_TEST_OWN_PROCESS";
    if std::env::var_os(MARK).is_some() {
        // They would make resident memory grow in steps of 2 MB.
        headrace::store::memory::refuse_huge_pages().unwrap();
        return body();
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", std::thread::current().name().unwrap()]).env(MARK, "1");
    let output = command.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}{}", String::from_utf8_lossy(&output.stderr));
}

fn set_limit(resource: libc::__rlimit_resource_t, value: u64) {
    let limit = libc::rlimit { rlim_cur: value, rlim_max: value };
    // SAFETY: the call only reads `limit`.
    assert_eq!(unsafe { libc::setrlimit(resource, &limit) }, 0);
}

/// Root is exempt from the memlock limit, so it becomes `nobody`.
fn limit_locked_memory(bytes: u64) {
    set_limit(libc::RLIMIT_MEMLOCK, bytes);
    // SAFETY: neither call takes a pointer.
    assert!(unsafe { libc::geteuid() != 0 || libc::setuid(65_534) == 0 });
}

fn status(file: &str, field: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{file}/status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    value.trim_matches([':', '\t', ' ', 'k', 'B']).to_owned()
}

fn resident_kb() -> usize {
    status("self", "VmRSS").parse().unwrap()
}

#[test]
fn sixteen_cores_start_as_an_ordinary_user_under_the_usual_memlock_limit() {
    in_own_process(|| {
        limit_locked_memory(8 << 20);
        let before = resident_kb();
        let all_up = Arc::new(Barrier::new(16));
        let start = |_| {
            let all_up = all_up.clone();
            let core = net::thread::spawn("core", None, move || {
                let ring = Ring::new();
                all_up.wait();
                ring.map(|_| resident_kb())
            });
            core.unwrap()
        };
        for core in (0..16).map(start).collect::<Vec<_>>() {
            let grown = core.join().unwrap().unwrap() - before;
            assert!(grown < 16 * 1024, "16 cores took {grown} KB");
        }
    });
}

#[test]
fn a_low_memlock_limit_is_named() {
    in_own_process(|| {
        limit_locked_memory(16 << 10);
        let error = net::thread::spawn("core", None, || {}).unwrap_err();
        assert!(error.to_string().contains("the memlock limit is 16 KB"), "{error}");
    });
}

#[test]
fn a_seccomp_profile_that_forbids_io_uring_is_named() {
    in_own_process(|| {
        let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut filter = [
            step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
            step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_io_uring_setup as u32, 1),
            step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
            step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        // SAFETY: the kernel copies the program, which outlives the call.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program), 0);
        }
        assert!(matches!(net::probe(), Err(SetupError::Forbidden(_))));
        assert!(matches!(net::thread::spawn("core", None, || {}), Err(SetupError::Forbidden(_))));
    });
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_stops_accepting() {
    in_own_process(|| {
        set_limit(libc::RLIMIT_NOFILE, 64);
        let mut ring = Ring::new().unwrap();
        let mut peer = dial(listen(&mut ring));
        let hoard: Vec<File> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
        assert!(turns_in(&mut ring, Duration::from_millis(250), no_events) < 20);
        drop(hoard);
        let mut reply = [0; 2];
        peer.write_all(b"hi").unwrap();
        serve_during(&mut ring, echo, || peer.read_exact(&mut reply).unwrap());
        assert_eq!(&reply, b"hi");
    });
}

#[test]
fn idle_connections_keep_no_buffers_and_closed_ones_no_descriptors() {
    in_own_process(|| {
        const CONNECTIONS: usize = 450;
        let descriptors = || fs::read_dir("/proc/self/fd").unwrap().count();
        let mut ring = Ring::new().unwrap();
        let address = listen(&mut ring);
        let before = resident_kb();
        let open = descriptors();
        let mut peers = Vec::new();
        let mut scratch = Vec::new();
        let mut reply = vec![0; 32 * 1024];
        for _ in 0..CONNECTIONS {
            let mut peer = dial(address);
            let accepted = accept(&mut ring);
            let id = ring.adopt(accepted, None, 0);
            scratch.extend_from_slice(&reply);
            ring.send(id, &mut scratch);
            ring.notify_drained(id);
            assert!(matches!(next(&mut ring), Event::Drained(_)));
            peer.read_exact(&mut reply).unwrap();
            peers.push(peer);
        }
        let grown = resident_kb() - before;
        assert!(grown < CONNECTIONS * 3, "{CONNECTIONS} idle connections took {grown} KB");
        drop(peers);
        serve_during(&mut ring, echo, || {
            support::wait_until("every connection is closed", || descriptors() == open);
        });
    });
}

#[test]
fn a_thread_is_pinned_and_does_not_wake_its_sleeping_ring() {
    // Beside other tests, the thread would also sleep on the locks of their address space.
    in_own_process(pin_and_sleep);
}

fn pin_and_sleep() {
    let cpus = net::thread::allowed_cpus();
    let cpu = *cpus.last().unwrap();
    let affinity = || status("thread-self", "Cpus_allowed_list");
    let everywhere = affinity();
    let core = net::thread::spawn("core", Some(cpu), move || {
        let mut ring = Ring::new().unwrap();
        let sleeps = || status("thread-self", "voluntary_ctxt_switches").parse::<u64>().unwrap();
        let before = sleeps();
        let start = Instant::now();
        while start.elapsed() < Duration::from_millis(600) {
            ring.turn(Some(Duration::from_millis(600)));
        }
        let sleeps = sleeps() - before;
        let child = net::thread::spawn("child", None, affinity);
        (affinity(), child.unwrap().join().unwrap(), sleeps)
    });
    let (pinned, child, sleeps) = core.unwrap().join().unwrap();
    assert_eq!((pinned, child), (cpu.to_string(), everywhere));
    assert!(sleeps <= 3, "it slept {sleeps} times");

    let absent = net::thread::spawn("core", Some(1 << 20), || {});
    assert!(matches!(absent, Err(SetupError::Pinning(..))));
}
