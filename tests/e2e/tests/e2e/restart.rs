//! The `postern-local` command, killed and started again.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use postern_e2e::Client;
use serde_json::json;

use crate::{Child, binary, column};

/// Starts the stack as a new user would, and reads the URL and password that it prints.
fn start(directory: &Path) -> (Child, Client) {
    start_as(Command::new(binary("postern-local")), directory)
}

pub fn start_as(mut command: Command, directory: &Path) -> (Child, Client) {
    command.args(["--port", "0", "--data-dir"]).arg(directory).env_remove("POSTERN_ADMIN_PASSWORD");
    let mut child = Child(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let mut lines = BufReader::new(child.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut after = |label: &str| {
        lines.find_map(|line| Some(line.split_once(label)?.1.trim().to_owned())).unwrap()
    };
    let client = Client::new(&after("listening on")).with_bearer(&after("admin password:"));
    (child, client)
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_to_kill_9_during_writes() {
    let directory = tempfile::TempDir::new().unwrap();
    let (process, admin) = start(directory.path());
    let second = Command::new(binary("postern-local"))
        .args(["--port", "0", "--data-dir"])
        .arg(directory.path())
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&second.stderr).contains("another postern-local is using"));
    let date =
        postern_shared::clock::Clock::now(&postern_shared::clock::SystemClock).plus(200_000).date();
    let token = admin.post(format!("/api/auth/access_token/kept?expires_at={date}")).await.ok();
    let keys = admin.get("/api/auth/keys").await.ok();

    let (acknowledge, mut acknowledged) = tokio::sync::mpsc::unbounded_channel();
    for writer in 0..4 {
        let (admin, acknowledge) = (admin.clone(), acknowledge.clone());
        tokio::spawn(async move {
            for id in (0..100).map(|number| format!("u{writer}-{number}")) {
                match admin
                    .post("/api/auth/user")
                    .json(json!({"id": id, "roles": ["osmo-user"]}))
                    .try_send()
                    .await
                {
                    Ok(reply) if reply.status == 200 => acknowledge.send(id).unwrap(),
                    _ => break,
                }
            }
        });
    }
    drop(acknowledge);
    let (mut ids, mut process) = (Vec::new(), Some(process));
    while let Some(id) = acknowledged.recv().await {
        ids.push(id);
        process.take_if(|_| ids.len() == 20);
    }
    assert!((20..400).contains(&ids.len()));

    let (_process, again) = start(directory.path());
    assert_eq!((&again.bearer, again.get("/api/auth/keys").await.ok()), (&admin.bearer, keys));
    let again = again.with_bearer(token.as_str().unwrap());
    let users =
        column(&again.get("/api/auth/user?roles=osmo-user&count=1000").await.ok()["users"], "id");
    assert!(ids.iter().all(|id| users.contains(id)), "{ids:?} {users:?}");
    let audited = column(
        &again.get("/api/auth/audit?actor=admin&count=1000").await.ok()["records"],
        "action",
    );
    assert_eq!(audited.iter().filter(|action| *action == "user.create").count(), users.len());
    #[cfg(unix)]
    for file in ["table.sqlite", "secrets/postern-admin-password", "secrets/postern-signing-key"] {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(
            directory.path().join(file).metadata().unwrap().permissions().mode() & 0o777,
            0o600,
            "{file}"
        );
    }
}
