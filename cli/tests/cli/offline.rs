//! `config check` and `role test`, which need no gateway.

use serde_json::json;

use crate::support::{Machine, Stack, assert_has, utf16};

const PROVIDERS: &str = "
[[providers]]
name = 'corp'
issuer = 'https://corp.example'
client_id = 'c'
[[providers]]
name = 'partner'
issuer = 'https://partner.example'
client_id = 'c'
default_roles = 'guest'
";
const ROLES: &str = "
gpu: {external_roles: [ml, 'partner:labs'], policies: {actions: 'workflow:*', resources: pool/gpu}}
careful: {policies: {effect: deny, actions: 'workflow:Create'}}
manual: {sync_mode: ignore, policies: {actions: 'app:Read'}}
guest: {external_roles: [], policies: {actions: 'pool:List'}}
";

fn machine() -> Machine {
    let machine = Machine::new();
    machine.write("postern.toml", PROVIDERS);
    machine.write("roles.yaml", ROLES);
    machine
}

const TEST: &str = "role test - --config postern.toml --roles roles.yaml";

#[test]
fn a_config_is_checked_however_it_was_saved() {
    let machine = Machine::new();
    machine.write("good.toml", utf16(&PROVIDERS.replace('\n', "\r\n")));
    assert_eq!(machine.ok("config check good.toml"), "good.toml is valid.");
    machine.write("bad.toml", "\n[sessions]\nidle_secnds = 1");
    machine.run("config check bad.toml").fails(2, "bad.toml: line 3: unknown field `idle_secnds`");
    machine.run("config check none.toml").fails(2, "Cannot read none.toml");

    machine.write("local.toml", format!("{PROVIDERS}client_secret = 'env:SECRET'"));
    assert_has(&machine.json("config check local.toml")["warnings"].to_string(), &["on AWS"]);
    machine.run("config check local.toml --aws").fails(2, "secretsmanager:");
}

#[test]
fn the_manuals_example_passes_from_any_folder() {
    let table = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/examples/notes-tests.yaml");
    let output = Machine::new().command("role test").arg(table).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "6 of 6 cases passed.\n");
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn groups_reach_roles_as_at_a_sign_in() {
    let create = "POST /api/pool/gpu/workflow";
    let cases = json!([
        {"groups": "ml", "request": create, "expect": "allow"},
        {"groups": "corp:ml", "request": create, "expect": "allow"},
        {"groups": "partner:labs", "request": create, "expect": "allow"},
        {"groups": "partner:ml", "request": create, "expect": "deny"},
        {"groups": "labs", "request": create, "expect": "deny"},
        {"groups": "gpu", "request": create, "expect": "deny"},
        {"groups": ["ml", "careful"], "request": create, "expect": "deny"},
        {"groups": "manual", "request": "GET /api/app", "expect": "deny"},
        {"roles": "manual", "request": "GET /api/app", "expect": "allow"},
        {"groups": "osmo-admin", "request": "GET /api/app", "expect": "deny"},
        {"groups": "partner:any", "request": "GET /api/pool", "expect": "allow"},
        {"groups": [], "request": "GET /api/pool", "expect": "deny"},
        {"groups": "ml", "request": "POST /api/workflow/w/cancel", "lookup": "gpu", "expect": "allow"},
        {"groups": "ml", "request": "POST /api/workflow/w/cancel", "lookup": 7, "expect": "deny"},
    ]);
    assert_eq!(machine().pipe(TEST, &cases.to_string()).ok(), "14 of 14 cases passed.");
}

#[test]
fn a_miss_gets_the_reason_that_the_gateway_gives() {
    let stack = Stack::start();
    let admin = stack.admin();
    admin.write("roles.yaml", ROLES);
    admin.ok("role apply roles.yaml");
    admin.ok("user create ann --roles gpu careful osmo-user");
    for request in [
        "POST /api/pool/gpu/workflow",
        "GET /api/workflow?x=1",
        "GET /api/configs/service",
        "GET /api/version",
        "GET /unmapped",
        "GET /api/a%2Fb",
        "GET /api/auth/user/ann/access_token",
        "GET /api/auth/user/bob/access_token",
    ] {
        let explained = admin.json(&format!("explain --user ann {request}"));
        let wrong = if explained["allowed"] == true { "deny" } else { "allow" };
        let roles = ["gpu", "careful", "osmo-user"];
        let case = json!([{"user": "ann", "roles": roles, "request": request, "expect": wrong}]);
        let outcome = admin.pipe("role test - --roles roles.yaml", &case.to_string());
        let reason = explained["reason"].as_str().unwrap();
        assert_has(&outcome.stdout, &["FAILED case 1", reason, "0 of 1 case passed."]);
        outcome.fails(1, "1 case failed");
    }
}

#[test]
fn a_table_reads_alike_in_every_format() {
    let machine = machine();
    for (name, text) in [
        (
            "a.yaml",
            "cases:\r\n- roles: ' gpu'\r\n  request: post  /api/pool/gpu/workflow\r\n  expect: ALLOW",
        ),
        (
            "a.toml",
            "[[cases]]\nrole = 'gpu'\nmethod = 'POST'\npath = '/api/pool/gpu/workflow'\nexpect = 'allow'",
        ),
        (
            "a",
            r#"[{"roles": ["gpu"], "request": "POST /api/pool/gpu/workflow", "expect": "allowed"}]"#,
        ),
    ] {
        machine.write(name, utf16(text));
        let report = machine.json(&format!("role test {name} --roles roles.yaml"));
        assert_eq!((&report["passed"], &report["cases"][0]["got"]), (&json!(1), &json!("allow")));
    }
}

#[test]
fn a_slip_that_would_pass_as_a_refusal_is_an_error() {
    let machine = machine();
    for (case, cause) in [
        ("roles: gpuu, request: GET /", "case 1: there is no role \"gpuu\"; did you mean \"gpu\"?"),
        ("rols: gpu, request: GET /", "line 1: unknown field `rols`"),
        ("request: GTE /", "an HTTP method and a path"),
        ("request: GET /api/app HTTP/1.1", "an HTTP method and a path"),
        ("request: GET api/app", "an HTTP method and a path"),
        ("request: GET /, path: /", "either request, or method and path"),
        ("request: GET /api/app, lookup: a", "its route has none"),
        ("request: GET /, anonymous: yes, roles: gpu", "an anonymous caller has no roles"),
    ] {
        machine.pipe(TEST, &format!("- {{{case}, expect: deny}}")).fails(2, cause);
    }
    machine.pipe(TEST, "cases: []").fails(2, "there are no cases");
    machine.pipe(TEST, "- {request: GET /, expect: maybe}").fails(2, "neither allow nor deny");

    let unknown = "- {roles: gpu, request: POST /api/workflow/w/cancel, expect: deny}";
    assert_has(&machine.pipe(TEST, unknown).stderr, &["case 1 gives no lookup"]);
    for (case, doubt) in [
        ("request: GET /api/ap", "outside the route map"),
        ("groups: mll, request: GET /api/app", "maps to no role"),
    ] {
        let outcome = machine
            .pipe(TEST, &format!("# One bare case.\n{}\nexpect: deny", case.replace(", ", "\n")));
        assert_has(&outcome.stderr, &[doubt]);
        outcome.ok();
    }
    machine.write("roles.yaml", "osmo-admin: {policies: []}");
    machine.pipe(TEST, unknown).fails(2, "is immutable");
}

#[test]
fn a_route_that_skips_the_authorizer_cannot_be_a_case() {
    let gateway = include_str!("../../../infra/local/gateway.json");
    let gateway: serde_json::Value = serde_json::from_str(gateway).unwrap();
    for route in gateway["routes"].as_array().unwrap() {
        let path = route["path"].as_str().unwrap().replace("{proxy+}", "x");
        let case =
            json!([{"roles": "osmo-admin", "method": "GET", "path": path, "expect": "allow"}]);
        let outcome = Machine::new().pipe("role test -", &case.to_string());
        assert_eq!(outcome.code, if route["authorizer"] == true { 0 } else { 2 }, "{path}");
    }
}
