//! Reaching a provider through an egress proxy.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};

use postern_e2e::Gate;

use crate::binary;
use crate::restart::start_as;

/// A proxy that tunnels every CONNECT to `target`, and reports each request's first line.
fn start_proxy(target: String) -> (String, Receiver<String>) {
    let (listener, (report, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut client in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&client).lines().map(Result::unwrap);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
            report.send(head[0].clone()).unwrap();
            let server = TcpStream::connect(&target).unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
    });
    (url, requests)
}

#[tokio::test]
async fn https_goes_through_the_proxy_unless_the_host_is_excepted_and_plain_http_never_does() {
    // Another stack has a discovery document and serves https, which is all that a provider needs here.
    let provider = Gate::start_with("", Default::default(), |options| options.tls = true).await;
    let (issuer, folder) = (&provider.stack.url, provider.directory.path());
    let host = issuer.trim_start_matches("https://");
    let (proxy, requests) = start_proxy(host.into());
    let config = format!("[[providers]]\nname = 'corp'\nissuer = '{issuer}'\nclient_id = 'c'");
    std::fs::write(folder.join("postern.toml"), config).unwrap();
    let command = |settings: &[(&str, &str)]| {
        let mut command = Command::new(binary("postern-local"));
        command.env_clear().envs(settings.iter().copied()).env("HTTP_PROXY", &proxy);
        command.env("SSL_CERT_FILE", folder.join("stack/ca.pem"));
        command.arg("--config").arg(folder.join("postern.toml"));
        command
    };
    for (settings, is_proxied) in [
        (&[("HTTPS_PROXY", &*proxy), ("NO_PROXY", "example.com")][..], true),
        (&[("https_proxy", proxy.trim_start_matches("http://"))], true),
        (&[("HTTPS_PROXY", &proxy), ("no_proxy", "example.com, 127.0.0.0/8")], false),
        (&[("HTTPS_PROXY", &proxy), ("NO_PROXY", "*")], false),
    ] {
        let (_process, admin) = start_as(command(settings), &folder.join("behind"));
        assert!(admin.get("/oauth2/start").await.header("location").starts_with(issuer));
        let expected = is_proxied.then(|| format!("CONNECT {host} HTTP/1.1"));
        assert_eq!(Vec::from_iter(requests.try_iter()), Vec::from_iter(expected), "{settings:?}");
    }
    let mut broken = command(&[("HTTPS_PROXY", "socks5://user:hunter2@127.0.0.1:1")]);
    let said = broken.args(["--port", "0", "--data-dir"]).arg(folder.join("behind")).output();
    let said = String::from_utf8(said.unwrap().stderr).unwrap();
    assert!(said.contains("HTTPS_PROXY must be") && !said.contains("hunter2"), "{said}");
}
