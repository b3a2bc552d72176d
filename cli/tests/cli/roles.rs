use serde_json::json;

use crate::support::{Machine, Stack, assert_has, column, utf16};

const READER: &str = "reader:\n  policies:\n  - effect: allow\n    actions: workflow:List\n";

fn has_role(machine: &Machine, name: &str) -> bool {
    column(&machine.json("role list"), "name").contains(&name)
}

#[test]
fn apply_shows_a_diff_and_a_dry_run_changes_nothing() {
    let stack = Stack::start();
    let admin = stack.admin();
    admin.write("roles.yaml", utf16(READER));
    assert_has(
        &admin.ok("role apply roles.yaml --dry-run"),
        &["create reader", "+   Policy: Allow workflow:List"],
    );
    assert!(!has_role(&admin, "reader"));
    assert_has(&admin.ok("role apply roles.yaml"), &["1 created, 0 updated, 0 deleted."]);
    assert_eq!(admin.ok("role apply roles.yaml"), "No changes.");

    let changed = admin.pipe("role apply -", &READER.replace("allow", "deny")).ok();
    assert_has(&changed, &["-   Policy: Allow workflow:List", "+   Policy: Deny workflow:List"]);
    assert_has(&admin.ok("role get reader"), &["Deny workflow:List"]);
    assert_has(&admin.ok("role list"), &["reader", "osmo-admin"]);
    admin.ok("role delete reader");
    admin.run("role get reader").fails(5, "reader");
}

#[test]
fn one_bad_role_stops_the_whole_file() {
    let stack = Stack::start();
    let admin = stack.admin();
    admin.write("roles.yaml", format!("{READER}other:\n  polices: []\n"));
    admin.run("role apply roles.yaml").fails(2, "roles.yaml, line 6: unknown field `polices`");
    admin.pipe("role apply -", &format!("{READER}'a,b':\n  policies: []\n")).fails(2, "a,b");
    assert!(!has_role(&admin, "reader"));

    let outcome = admin.pipe("role apply - --dry-run", &READER.replace("List", "Lsit"));
    assert_has(&outcome.stderr, &["warning: ", "workflow:Lsit"]);
}

#[test]
fn prune_spares_built_in_roles_and_distrusts_an_empty_file() {
    let stack = Stack::start();
    let admin = stack.admin();
    admin.pipe("role set old -", "policies: []").ok();
    admin.pipe("role apply - --prune", "[]").fails(2, "add --yes");
    assert_has(
        &admin.pipe("role apply - --prune", READER).ok(),
        &["delete old", "1 created, 0 updated, 1 deleted."],
    );
    assert!(has_role(&admin, "osmo-user") && !has_role(&admin, "old"));
}

#[test]
fn an_export_of_many_pages_applies_unchanged_in_every_format() {
    let stack = Stack::start();
    let admin = stack.admin();
    let roles: Vec<_> =
        (0..210).map(|number| json!({"name": format!("r{number}"), "policies": []})).collect();
    admin.pipe("role apply -", &json!(roles).to_string()).ok();
    for file in ["all.json", "all.yaml", "all.toml"] {
        assert_eq!(admin.ok(&format!("role export {file}")), format!("Saved 215 roles to {file}."));
        assert_eq!(admin.ok(&format!("role apply {file} --prune")), "No changes.");
    }
    assert!(!admin.ok("role export --no-version --format yaml").contains("based_on"));
}

#[test]
fn two_admins_do_not_overwrite_each_other() {
    let stack = Stack::start();
    let admin = stack.admin();
    admin.ok("user create ann --roles osmo-admin");
    let ann = Machine::signed_in(&stack.url, &admin.ok("token create t --user ann"));
    for (read, write) in [("role export", "role apply -"), ("role get reader --json", "role set -")]
    {
        admin.pipe("role apply -", READER).ok();
        let copy = admin.ok(read);
        let edit = |action: &str| copy.replace("\"workflow:List\"\n", &format!("\"{action}\"\n"));
        ann.pipe("role set reader -", "policies: {actions: 'app:Read'}").ok();
        admin.pipe(write, &edit("pool:List")).fails(6, "--force");
        assert_has(&admin.ok("role get reader"), &["app:Read"]);
        admin.pipe(&format!("{write} --force"), &edit("pool:List")).ok();
        assert_has(&admin.ok("role get reader"), &["pool:List"]);
    }
}

#[test]
fn another_gateways_version_is_not_used() {
    let (staging, production) = (Stack::start(), Stack::start());
    staging.admin().pipe("role apply -", READER).ok();
    let outcome = production.admin().pipe("role apply -", &staging.admin().ok("role export"));
    assert_has(&outcome.stderr, &["exported from", &staging.url]);
    assert_has(&outcome.ok(), &["1 created"]);
}

#[test]
fn helm_values_may_override_part_of_a_role() {
    let stack = Stack::start();
    let admin = stack.admin();
    let before = admin.json("role get osmo-admin");
    let values =
        "global: {a: 1}\nservices:\n configs:\n  roles:\n   osmo-admin:\n    external_roles: [ops]";
    admin.pipe("role apply -", values).ok();
    let after = admin.json("role get osmo-admin");
    assert_eq!(after["external_roles"], json!(["ops"]));
    assert_eq!((&after["policies"], &after["immutable"]), (&before["policies"], &json!(true)));
    admin.pipe("role apply -", &values.replace("osmo-admin", "new")).fails(2, "has no policies");
}

#[test]
fn helm_values_cannot_change_a_built_in_role_and_lose_no_deny() {
    let stack = Stack::start();
    let admin = stack.admin();
    let values = |effect: &str| {
        let role = json!({"policies": [{"effect": effect, "actions": ["auth:Token"]}]});
        json!({"services": {"configs": {"roles": {"osmo-default": role}}}}).to_string()
    };
    let outcome = admin.pipe("role apply -", &values("Allow"));
    assert_has(&outcome.stderr, &["osmo-default is immutable and keeps its own policies"]);
    assert_eq!(outcome.ok(), "No changes.");
    let outcome = admin.pipe("role apply -", &values("Deny"));
    assert!(!outcome.stderr.contains("--force"), "{outcome:#?}");
    outcome.fails(6, "immutable");
}

#[test]
fn set_changes_only_the_role_that_was_named() {
    let stack = Stack::start();
    let admin = stack.admin();
    let two = format!("{READER}other:\n  policies: []\n");
    admin.pipe("role set -", &two).fails(2, "holds 2 roles");
    admin.pipe("role set writer -", READER).fails(2, "no role in it is named \"writer\"");
    admin.pipe("role set other -", &two).ok();
    assert!(has_role(&admin, "other") && !has_role(&admin, "reader"));
}

#[test]
fn a_description_cannot_act_on_the_terminal() {
    let stack = Stack::start();
    let admin = stack.admin();
    let text = "a\x1b[2J\0\u{9b}b";
    let role = serde_json::json!([{"name": "odd", "description": text, "policies": []}]);
    admin.write("roles.json", role.to_string());
    for line in [
        "role apply roles.json --dry-run --json",
        "role apply roles.json --dry-run",
        "role apply roles.json",
        "role get odd",
        "role list",
        "role export",
        "role export --format yaml",
        "backup",
    ] {
        let shown = admin.ok(line);
        assert!(
            shown.contains("[2J") && !shown.contains(['\x1b', '\0', '\u{9b}']),
            "{line}: {shown:?}"
        );
    }
    assert_eq!(admin.json("role get odd")["description"], text);
}
