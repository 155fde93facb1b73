//! The test plays the other end of our sockets, as someone who does not belong there.

#[allow(dead_code, reason = "the test plays only some parts")]
#[path = "../../src/supervise/sockets.rs"]
mod sockets;

use crate::support::{Project, Running, UNRACE};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::time::Duration;
use unrace_model::channel::{self, DOOR_PREFIX};

#[test]
fn only_a_descendant_gets_the_file() {
    let project = Project::new();
    let mut run = Running::start(&mut project.unrace_run(&["--", "sh", "-c", "echo; cat"]));
    run.line();
    let door = sockets::connect(&format!("{DOOR_PREFIX}{}/0", run.0.id())).unwrap();
    assert!(sockets::receive_file(&door).is_none());
    run.finish(&project);
}

#[test]
fn a_program_hangs_up_on_a_listener_that_is_not_its_ancestor() {
    let project = Project::with("bank.c");
    project.shell("cp /bin/sh unrace-in-name");
    let mut shell = project.command("./unrace-in-name");
    let mut shell = Running::start(shell.args(["-c", "read line; ./bank; exit $?"]));
    let impostor = sockets::listen(&format!("{DOOR_PREFIX}{}/0", shell.0.id())).unwrap();
    drop(shell.0.stdin.take());
    let (mut caller, _) = impostor.accept().unwrap();
    caller.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    assert_eq!(caller.read(&mut [0]).unwrap(), 0);
    shell.finish(&project).expect_status(66);
}

#[test]
fn a_guest_refuses_a_host_of_another_version() {
    let project = Project::new();
    let (user, name) =
        (project.folder.metadata().unwrap().uid(), format!("old-{}", std::process::id()));
    let host = sockets::listen(&format!("unrace/named/{user}/{name}")).unwrap();
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(b"unrc\x01\0\0\0").and_then(|()| file.set_len(channel::SIZE as u64)).unwrap();
    let guest = Running::start(
        project.command(UNRACE).args(["run", "--join", &name, "--", "echo", "started"]),
    );
    sockets::send_file(&host.accept().unwrap().0, &file).unwrap();
    assert_eq!(guest.finish(&project).expect_status(2).expect_text("another version").stdout, "");
}
