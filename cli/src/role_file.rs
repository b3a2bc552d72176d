//! Reads role files: JSON, YAML or TOML, in any of the layouts that the manual lists.
//!
//! A file is parsed twice, loosely to learn its layout and then strictly, so that the parser
//! itself can attach a line to every refusal.

use std::collections::HashSet;
use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use postern_policy::role::{self, Policy, Role, SyncMode};
use postern_policy::text::with_suggestion;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, DeserializeOwned, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::error::Error;
use crate::files::Input;

pub struct RoleFile {
    pub entries: Vec<Entry>,
    /// The roles version at which the file was exported.
    pub based_on: Option<u64>,
    /// The gateway that `based_on` belongs to.
    pub gateway: Option<String>,
    /// Helm values override a chart's defaults, so they may give only part of a role.
    pub is_helm: bool,
}

impl RoleFile {
    pub fn parse(input: &Input) -> Result<Self, Error> {
        let format = Format::of(input);
        let is_blank = input.text.trim().is_empty();
        let outline: Value = if is_blank { Value::Null } else { format.parse(input)? };
        if outline.is_null() {
            return Err(input.error("the file is empty"));
        }
        let has = |pointer: &str| outline.pointer(pointer).is_some();
        let mut file = Self { entries: Vec::new(), based_on: None, gateway: None, is_helm: false };
        if has("/services/configs/roles") {
            file.is_helm = true;
            file.entries = format.parse::<HelmValues>(input)?.services.configs.roles.0;
        } else if has("/roles") || (has("/based_on") && !is_role(&outline)) {
            let export: Export = format.parse(input)?;
            (file.entries, file.based_on, file.gateway) =
                (export.roles.0, export.based_on, export.gateway);
        } else if has("/configs") {
            file.entries = format.parse::<OsmoUpdate>(input)?.configs.0;
        } else if has("/services") && !has("/services/policies") {
            return Err(input.error("these Helm values have no services.configs.roles"));
        } else if is_role(&outline) {
            let entry: Entry = format.parse(input)?;
            file.entries = vec![entry];
        } else {
            file.entries = format.parse::<Entries>(input)?.0;
        }
        for entry in &file.entries {
            entry.check_names(input)?;
            file.based_on = file.based_on.into_iter().chain(entry.based_on).min();
            file.gateway = file.gateway.or_else(|| entry.gateway.clone());
        }
        let mut names = HashSet::new();
        match file.entries.iter().find(|entry| !entry.name.is_empty() && !names.insert(&entry.name))
        {
            Some(entry) => Err(input.error(&format!("the role {:?} appears twice", entry.name))),
            None => Ok(file),
        }
    }
}

/// A role as a file gives it. Unlike the API, a file may hold no unknown key.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a role")]
pub struct Entry {
    #[serde(default, deserialize_with = "role::trimmed")]
    pub name: String,
    description: Option<String>,
    policies: Option<OneOrMany<Policy>>,
    immutable: Option<Flag>,
    sync_mode: Option<SyncMode>,
    #[serde(default, deserialize_with = "role::optional_list")]
    external_roles: Option<Vec<String>>,
    based_on: Option<u64>,
    gateway: Option<String>,
}

impl Entry {
    /// Refuses text that parses but cannot be what was meant. In a Deny it would match nothing.
    fn check_names(&self, input: &Input) -> Result<(), Error> {
        let policies = self.policies.iter().flat_map(|policies| &policies.0);
        let resources = policies.flat_map(|policy| &policy.resources);
        let groups = self.external_roles.iter().flatten();
        let curly = resources.clone().chain(groups).find(|name| name.starts_with(['“', '„', '‘']));
        let is_several = |name: &&String| {
            name.split([',', ';', ' ']).filter(|part| part.contains('/')).count() > 1
        };
        let (name, cause) = match (curly, resources.clone().find(is_several)) {
            (Some(name), _) => (name, "has typographic quotes; use straight ones"),
            (_, Some(name)) => (name, "looks like several resources; write them as a list"),
            (None, None) => return Ok(()),
        };
        let cause = format!("{name:?} {cause}");
        Err(match input.text.lines().position(|line| line.contains(name.as_str())) {
            Some(index) => input.error_at(index + 1, &cause),
            None => input.error(&cause),
        })
    }

    /// Takes what the file leaves out from `base`, or else from the defaults.
    pub fn into_role(self, base: Option<&Role>) -> Result<Role, String> {
        let defaults = base.cloned().unwrap_or_default();
        let policies = self.policies.map(|policies| policies.0);
        let Some(policies) = policies.or(base.map(|base| base.policies.clone())) else {
            return Err(format!(
                "the role {:?} has no policies; write [] to give it none",
                self.name
            ));
        };
        Ok(Role {
            name: self.name,
            description: self.description.map_or(defaults.description, |text| text.trim().into()),
            policies,
            immutable: self.immutable.map_or(defaults.immutable, |flag| flag.0),
            sync_mode: self.sync_mode.unwrap_or(defaults.sync_mode),
            external_roles: self.external_roles,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    #[value(alias = "yml")]
    Yaml,
    Toml,
}

impl Format {
    pub fn of_extension(path: &Path) -> Option<Self> {
        clap::ValueEnum::from_str(path.extension()?.to_str()?, true).ok()
    }

    fn of(input: &Input) -> Self {
        let mut lines = input.text.lines().map(str::trim);
        let first = lines.find(|line| !line.is_empty() && !line.starts_with('#')).unwrap_or("");
        let is_table_header = first.starts_with('[')
            && first.trim_start_matches(['[', ' ']).starts_with(|c: char| !"{]".contains(c));
        let assigns = first.split_once('=').is_some_and(|(key, _)| !key.contains(':'));
        match Self::of_extension(Path::new(&input.name)) {
            Some(format) => format,
            None if is_table_header || assigns => Self::Toml,
            None if first.starts_with(['{', '[']) => Self::Json,
            None => Self::Yaml,
        }
    }

    fn parse<T: DeserializeOwned>(self, input: &Input) -> Result<T, Error> {
        let text = &input.text;
        let refuse = |line: Option<usize>, cause: &str| match line {
            Some(line) => input.parse_error(line, cause),
            None => input.error(&with_suggestion(cause)),
        };
        match self {
            Self::Json => serde_json::from_str(text).map_err(|error| input.json_error(&error)),
            Self::Toml => toml::from_str(text).map_err(|error| {
                let before = error.span().and_then(|span| text.get(..span.start));
                refuse(before.map(|before| 1 + before.matches('\n').count()), error.message())
            }),
            Self::Yaml => {
                let options = serde_saphyr::options! {
                    // A group named `no` or `on` stays a name.
                    strict_booleans: true,
                    reject_unsupported_tags: true,
                    with_snippet: false,
                };
                serde_saphyr::from_str_with_options(text, options).map_err(|error| {
                    refuse(error.location().map(|at| at.line() as usize), &yaml_cause(&error))
                })
            }
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Export {
    based_on: Option<u64>,
    gateway: Option<String>,
    roles: Entries,
}

/// The body of OSMO's `PUT /api/configs/role`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OsmoUpdate {
    configs: OneOrMany<Entry>,
    #[serde(rename = "description")]
    _description: Option<IgnoredAny>,
    #[serde(rename = "tags")]
    _tags: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct HelmValues {
    services: HelmServices,
}

#[derive(Deserialize)]
struct HelmServices {
    configs: HelmConfigs,
}

#[derive(Deserialize)]
struct HelmConfigs {
    roles: Entries,
}

/// Roles as a list, or as a map from their names.
struct Entries(Vec<Entry>);

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list of roles, or a map from names to roles")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Keyed(entry)) = list.next_element()? {
            self.0.push(entry);
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, Keyed::<Entry>(entry))) = map.next_entry::<String, _>()? {
            let name = key.trim().to_owned();
            if !entry.name.is_empty() && entry.name != name {
                let cause = format!("the role under {name:?} calls itself {:?}", entry.name);
                return Err(de::Error::custom(cause));
            }
            self.0.push(Entry { name, ..entry });
        }
        Ok(self)
    }
}

struct OneOrMany<T>(Vec<T>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(Keyed(item)) = list.next_element()? {
            self.0.push(item);
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self, A::Error> {
        Ok(Self(vec![T::deserialize(MapAccessDeserializer::new(map))?]))
    }
}

/// A struct that must be written with its keys. Serde would also fill one from a list, by position.
struct Keyed<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Keyed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(KeyedVisitor(PhantomData))
    }
}

struct KeyedVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for KeyedVisitor<T> {
    type Value = Keyed<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a role or policy, written as keys and values")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Keyed<T>, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(Keyed)
    }
}

/// True or false, also in quotes or as yes or no.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct Flag(bool);

impl TryFrom<Value> for Flag {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        match crate::answer::cell(&value).trim().to_ascii_lowercase().as_str() {
            "true" | "yes" => Ok(Self(true)),
            "false" | "no" => Ok(Self(false)),
            _ => Err(format!("{value} is neither true nor false")),
        }
    }
}

/// In a map from names to roles, every value is itself a map.
fn is_role(outline: &Value) -> bool {
    outline.as_object().is_some_and(|keys| {
        keys.contains_key("policies")
            || ["name", "description"]
                .iter()
                .any(|key| keys.get(*key).is_some_and(Value::is_string))
    })
}

/// The parser's message, spelt like the other two parsers'.
fn yaml_cause(error: &serde_saphyr::Error) -> String {
    if let serde_saphyr::Error::SerdeUnknownField { field, expected, .. } = error.original_error() {
        return format!("unknown field `{field}`, expected one of `{}`", expected.join("`, `"));
    }
    let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roles(name: &str, text: &str) -> Result<Vec<Role>, String> {
        let file = RoleFile::parse(&Input { name: name.into(), text: text.into() });
        let entries = file.map_err(|error| error.message)?.entries;
        entries.into_iter().map(|entry| entry.into_role(None)).collect()
    }

    #[test]
    fn every_layout_reads_alike_with_or_without_an_extension() {
        let policy = Policy {
            effect: role::Effect::Deny,
            actions: vec!["app:Read".into()],
            resources: vec!["pool/a".into()],
        };
        let expected = vec![Role { name: "r".into(), policies: vec![policy], ..Role::default() }];
        let json = r#"{"name": "r", "policies": [
            {"effect": "Deny", "actions": ["app:Read"], "resources": ["pool/a"]}]}"#;
        let yaml = "policies: {effect: deny, actions: 'app:Read', resources: ' pool/a'}";
        let toml = "effect = 'DENY'\nactions = 'app:Read'\nresources = ['pool/a']";
        for (name, text) in [
            ("a.json", json.to_owned()),
            ("a.JSON", format!("[{json}]")),
            ("a.json", format!("[\n{json}]")),
            ("a.json", format!(r#"{{"roles": [{json}], "based_on": 3}}"#)),
            ("a.json", format!(r#"{{"configs": {json}, "description": "why"}}"#)),
            ("a.json", format!(r#"{{"configs": [{json}], "tags": []}}"#)),
            ("a.yaml", format!("name: ' r '\nimmutable: no\ndescription:\n{yaml}")),
            ("a.yml", format!("---\n- name: r\n  {yaml}")),
            ("a.yaml", format!("# note\nr:\n  {yaml}")),
            ("a.yaml", format!("roles:\n  r:\n    {yaml}")),
            ("a.yaml", format!("x: 1\nservices:\n configs:\n  y: 2\n  roles:\n   r:\n    {yaml}")),
            ("a.toml", format!("[[roles]]\nname = 'r'\n[[roles.policies]]\n{toml}")),
            ("a.toml", format!("[[roles.r.policies]]\n{toml}")),
            ("a.toml", format!("name = 'r'\n[policies]\n{toml}")),
        ] {
            assert_eq!(roles(name, &text), Ok(expected.clone()), "{text}");
            assert_eq!(roles("standard input", &text), Ok(expected.clone()), "{text}");
        }
    }

    #[test]
    fn an_unknown_key_gets_its_file_line_and_nearest_key() {
        for (name, text, nearest) in [
            ("a.json", "[{\"name\": \"r\",\n\"policies\": [],\n\"sync-mode\": 1\n}]", "sync_mode"),
            ("a.yaml", "- name: r\n  policies: []\n  external_role: x\n", "external_roles"),
            ("a.yaml", "name: r\ndescription: d\npolices: []\n", "policies"),
            ("a.yaml", "r:\n  policies:\n  - efect: Deny\n    actions: []\n", "effect"),
            ("a.yaml", "roles: []\n\nbasedon: 1\n", "based_on"),
            ("a.toml", "[roles.r]\npolicies = []\nimutable = true\n", "immutable"),
        ] {
            let error = roles(name, text).unwrap_err();
            assert!(error.starts_with(&format!("{name}, line 3: unknown field")), "{error}");
            assert!(error.ends_with(&format!("did you mean `{nearest}`?")), "{error}");
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for (name, text, cause) in [
            (
                "a.yaml",
                "r:\n  policies:\n  - effect: Deny\n    effect: Allow\n",
                "line 4: duplicate",
            ),
            ("a.yaml", "r: {policies: []}\nr: {policies: []}", "line 2: duplicate"),
            ("a.json", r#"{"r": {"policies": []}, "r": {"policies": []}}"#, "appears twice"),
            ("a.json", r#"{"roles": [], "roles": []}"#, "duplicate field"),
            ("a.json", r#"[{"name": "r", "policies": [["Allow", ["*:*"]]]}]"#, "keys and values"),
            ("a.yaml", "r:\n policies:\n  actions: [*:*]", "needs quotes"),
            (
                "a.yaml",
                "r:\n policies:\n  actions: []\n  resources: a/b, a/c",
                "line 4: \"a/b, a/c\" looks",
            ),
            ("a.yaml", "r:\n policies:\n  actions: []\n  resources: [“*”]", "typographic"),
            ("a.yaml", "r:\n description:\u{a0}d\n policies: []", "no-break"),
            ("a.json", "```json\n[]\n```", "Markdown fence"),
            ("a.json", "// roles\n[]", "JSON has none"),
            ("a.yaml", "r: {name: s, policies: []}", "calls itself"),
            ("a.yaml", "r: {description: d}", "has no policies"),
            ("a.yaml", "r:\n  policies:\n  - actions: app:read\n", "line 3: the action"),
            ("a.yaml", "r:\n  policies:\n  - effect:\n    actions: []\n", "line 3"),
            ("a.yaml", "r: {policies: []}\n---\ns: {policies: []}", "document"),
            ("a.yaml", "services: {api: {}}", "no services.configs.roles"),
            ("a.yaml", "# nothing\n", "empty"),
            ("a.toml", " \n", "empty"),
        ] {
            let error = roles(name, text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn aliases_work_but_cannot_multiply_without_bound() {
        let shared = "a: &base {policies: [{actions: 'app:Read'}]}\nb: {<<: *base, description: d}";
        let read = roles("a.yaml", shared).unwrap();
        assert_eq!(read[0].policies, read[1].policies);

        let mut text = "l0: &l0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
        for level in 1..10 {
            let items = vec![format!("*l{}", level - 1); 9].join(", ");
            text += &format!("l{level}: &l{level} [{items}]\n");
        }
        let error = roles("a.yaml", &text).unwrap_err();
        assert!(error.contains("too large"), "{error}");
    }

    #[test]
    fn a_group_that_looks_like_a_boolean_stays_a_name() {
        let read = roles("a.yaml", "r: {policies: [], external_roles: no}").unwrap();
        assert_eq!(read[0].external_roles, Some(vec!["no".into()]));
    }
}
