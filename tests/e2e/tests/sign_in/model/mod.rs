//! Random acts of people, admins and two providers, checked against a model at several instances.
//! Every credential, code and provider's token is kept, and old ones come back at random.

mod past;
mod rules;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use postern_shared::Services;
use proptest::prelude::{Just, Strategy, any, prop, prop_oneof};
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::json;

use self::past::Kept;
use self::rules::{GROUPS, Model, Names, ROLES, Role, Session, State, Token, USERS};
use crate::browser::Browser;
use crate::command_line::Tokens;
use crate::provider::Provider;
use crate::world::{RECHECK, World, decide};

const CACHE_SECONDS: i64 = 5;
const JWT_SECONDS: i64 = 3600;

#[derive(Clone, Copy, Debug)]
enum Act {
    SignIn,
    LogIn,
    ApproveDevice,
    SignOut,
    SignOutAtProvider,
    IssueJwt,
    Replay,
    Recheck,
    ChangeGroups,
    Leave,
    MapRole,
    DeleteRole,
    ToggleRole,
    MakeToken,
    EndOldestSession,
    EndAllSessions,
    Disable,
    Unbind,
    DeleteUser,
    Wait,
}

#[derive(Clone, Copy, Debug)]
struct Step {
    act: Act,
    who: usize,
    dice: usize,
}

struct Run {
    world: World,
    instances: [Arc<Services>; 3],
    model: Model,
    kept: Vec<Kept>,
    /// By session: the header that presents it now, and a command line's refresh token.
    headers: BTreeMap<usize, (&'static str, String)>,
    refresh_tokens: BTreeMap<usize, String>,
    /// Each person's usual browser, and the session that it was given last.
    browsers: [(Browser, Option<usize>); 3],
    rechecked_at: i64,
    /// Each kind of thing that came back, and whether it was let in.
    replayed: BTreeSet<(String, bool)>,
}

impl Run {
    async fn start() -> Self {
        let world = World::start("[tokens]\njwt_seconds = 3600\n{corp}\n{other}").await;
        // The first provider's groups come from userinfo.
        world.corp.state().id_token = json!({"groups": null});
        Self {
            instances: [(); 3].map(|()| world.instance()),
            browsers: [(); 3].map(|()| (world.browser(), None)),
            world,
            model: Model::default(),
            kept: Vec::new(),
            headers: BTreeMap::new(),
            refresh_tokens: BTreeMap::new(),
            rechecked_at: 0,
            replayed: BTreeSet::new(),
        }
    }

    async fn perform(&mut self, Step { act, who, dice }: Step) {
        let (path, role) = (format!("/api/auth/user/{}", USERS[who]), ROLES[dice % 3]);
        let groups: Names =
            (0..3).filter(|bit| dice >> (bit + 2) & 1 == 1).map(|bit| GROUPS[bit]).collect();
        let admin = self.world.admin.clone();
        let user = self.model.user(who);
        let (exists, is_bound) = (user.is_some(), user.is_some_and(|user| user.is_bound));
        let has_roles = user.is_some_and(|user| !user.grants.is_empty());
        let is_disabled = user.is_some_and(|user| user.is_disabled);
        match act {
            Act::SignIn | Act::LogIn | Act::ApproveDevice | Act::Disable if is_disabled => {
                admin.post(format!("{path}/enable")).await.ok();
                self.model.edit(who).is_disabled = false;
            }
            Act::SignIn => self.sign_in(who, dice).await,
            Act::LogIn if who < 2 => self.log_in(who).await,
            Act::LogIn | Act::ApproveDevice => self.approve_device(who).await,
            Act::SignOut => {
                self.browsers[who].0.step("/oauth2/sign_out").await;
                self.end(self.browsers[who].1);
            }
            Act::SignOutAtProvider => self.sign_out_at_provider(who).await,
            Act::IssueJwt => self.issue_jwt(who, dice).await,
            Act::Replay => self.replay(dice).await,
            Act::Recheck => self.recheck_all(dice.is_multiple_of(2)).await,
            Act::ChangeGroups => {
                self.model.people[who].groups = groups;
                self.take_keyboard(who);
            }
            Act::Leave => {
                self.provider(who).state().accounts.remove(account(who));
                self.model.people[who].has_left = true;
            }
            Act::MapRole => {
                let mode = ["force", "import", "force", "force", "ignore"][(dice >> 5) % 5];
                let second = groups.contains(GROUPS[0]).then_some("other:g0");
                let entries = Vec::from_iter(groups.iter().copied().chain(second));
                self.world.map_role(role, mode, &entries).await;
                self.model.roles.insert(role, Role { mode, groups });
            }
            Act::DeleteRole if self.model.roles.contains_key(role) => {
                admin.delete(format!("/api/configs/role/{role}")).await.ok();
                self.model.delete_role(role);
            }
            Act::ToggleRole if exists && self.model.roles.contains_key(role) => {
                self.model.toggle(who, role);
                if self.model.edit(who).grants.contains(role) {
                    self.world.grant(USERS[who], role).await;
                } else {
                    admin.delete(format!("{path}/roles/{role}")).await.ok();
                }
            }
            Act::MakeToken if has_roles => self.make_token(who).await,
            Act::EndOldestSession if exists => {
                let (listed, live) =
                    (self.world.sessions_of(USERS[who]).await, self.model.live(who));
                assert_eq!(listed.len(), live.len());
                if let Some(oldest) = listed.last() {
                    let id = oldest["id"].as_str().unwrap();
                    admin.delete(format!("{path}/session/{id}")).await.ok();
                    self.end(Some(live[0]));
                }
            }
            Act::EndAllSessions if is_bound => {
                admin.delete(format!("{path}/session")).await.ok();
                self.model.edit(who);
                self.model.end_sessions(who);
            }
            Act::Disable if exists => {
                admin.post(format!("{path}/disable")).await.ok();
                self.model.edit(who).is_disabled = true;
                self.model.end_sessions(who);
            }
            Act::Unbind if is_bound => {
                admin.post(format!("{path}/unbind")).await.ok();
                self.model.unbind(who);
            }
            Act::DeleteUser if exists => {
                admin.delete(path).await.ok();
                self.model.delete_user(who);
            }
            _ => self.wait(dice as i64 % CACHE_SECONDS),
        }
    }

    /// In the usual browser or a new one, and at the first provider sometimes without userinfo.
    async fn sign_in(&mut self, who: usize, dice: usize) {
        let (is_usual, fails) = (dice.is_multiple_of(2), who < 2 && dice.is_multiple_of(5));
        let session = self.begin_session(who, State::Live, fails);
        let new = self.world.browser();
        let browser = if is_usual { &self.browsers[who].0 } else { &new };
        let start = format!("/oauth2/start?provider={}", provider_name(who));
        let callback = browser.callback_url(&start).await;
        assert_eq!(browser.step(&callback).await.status, 302);
        let cookie = browser.cookies();
        self.world.corp.state().userinfo_status = None;
        self.headers.insert(session, ("cookie", cookie.clone()));
        self.kept.extend([Kept::Callback(callback), Kept::Cookie { session, cookie }]);
        if is_usual {
            let replaced = self.browsers[who].1.replace(session);
            self.end(replaced);
        }
    }

    async fn log_in(&mut self, who: usize) {
        let session = self.begin_session(who, State::Live, false);
        let answer = self.world.authorize(json!({})).await;
        let tokens = self.world.redeem(&answer, json!({})).await.into();
        self.hold(session, tokens);
        self.kept.push(Kept::SpentCode { session, answer, expires_at: self.model.now + 120 });
    }

    async fn approve_device(&mut self, who: usize) {
        let until = self.model.now + CACHE_SECONDS + 600;
        let session = self.begin_session(who, State::Waiting(until), false);
        let device = self.world.decided_device_at(provider_name(who), "approve").await;
        self.kept.push(Kept::DeviceCode { session, device });
    }

    async fn sign_out_at_provider(&mut self, who: usize) {
        let event = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
        let token = self.provider(who).jwt(account(who), event);
        let request = self.world.anonymous.post("/oauth2/backchannel_logout");
        assert_eq!(request.form(&[("logout_token", &token)]).await.status, 200);
        self.model.end_sessions(who);
    }

    /// Some have no groups, and some are not presented until a replay picks them.
    async fn issue_jwt(&mut self, person: usize, dice: usize) {
        let groups = (!dice.is_multiple_of(4)).then(|| self.model.people[person].groups.clone());
        let claims = json!({"groups": groups, "exp": i32::MAX, "jti": self.kept.len()});
        let jwt = self.provider(person).jwt(account(person), claims);
        let kept = Kept::ProviderJwt { person, jwt, issued_at: self.model.now, groups };
        if !dice.is_multiple_of(3) {
            self.present(&kept).await;
        }
        self.kept.push(kept);
    }

    async fn make_token(&mut self, person: usize) {
        let token = self.model.tokens.len();
        let client = self.world.token(USERS[person], &format!("t{token}"), &[]).await;
        let roles = self.model.user(person).map(|user| user.grants.clone());
        self.model.tokens.push(Token { person, roles });
        self.kept.push(Kept::AccessToken { token, secret: client.bearer.unwrap() });
    }

    /// Picks a kind first, so that plentiful ones do not crowd out the rest. Recent things are
    /// likelier, since most old ones are dead for a dull reason.
    async fn replay(&mut self, dice: usize) {
        for provider in [&self.world.corp, &self.world.other] {
            self.kept.extend(provider.state().id_tokens.drain(..).map(Kept::IdToken));
        }
        let mut kinds = Vec::from_iter(BTreeSet::from_iter(self.kept.iter().map(Kept::kind)));
        kinds.extend(["ProviderJwt", "ProviderJwt", "ProviderJwt", "DeviceCode"].map(String::from));
        let kind = &kinds[dice % kinds.len()];
        let newest_first =
            Vec::from_iter(self.kept.iter().rev().filter(|kept| kept.kind() == *kind));
        let reach = [2, 6, usize::MAX][(dice >> 8) % 3].min(newest_first.len());
        if reach > 0 {
            let kept = newest_first[(dice >> 10) % reach].clone();
            let was_let_in = self.present(&kept).await;
            self.replayed.insert((kept.kind(), was_let_in));
        }
    }

    /// A round in which userinfo fails is followed by one in which it works.
    async fn recheck_all(&mut self, userinfo_fails_first: bool) {
        if userinfo_fails_first {
            self.world.corp.state().userinfo_status = Some(403);
            self.recheck_round().await;
            self.world.corp.state().userinfo_status = None;
        }
        self.recheck_round().await;
    }

    async fn recheck_round(&mut self) {
        self.wait(RECHECK);
        self.rechecked_at = self.model.now;
        for who in 0..3 {
            for session in self.model.live(who) {
                self.recheck(who, session).await;
            }
        }
    }

    async fn recheck(&mut self, who: usize, session: usize) {
        if self.model.people[who].has_left {
            self.end(Some(session));
        } else {
            let read = self.hear_provider(who);
            let groups = &mut self.model.sessions[session].groups;
            let is_outage = read.is_none() && groups.as_ref().is_some_and(|own| !own.is_empty());
            if !is_outage {
                *groups = read;
            }
        }
        self.model.settle();
        if let Some(token) = self.refresh_tokens.get(&session).cloned() {
            let reply = self.world.refresh(&token).await;
            if !self.model.people[who].has_left {
                self.hold(session, reply.into());
                self.kept.push(Kept::SpentRefreshToken {
                    session,
                    token,
                    spent_at: self.model.now,
                });
            }
        }
        let (header, value) = &self.headers[&session];
        assert_eq!(names(&self.ask(header, value).await), self.model.session_answer(session));
    }

    fn begin_session(&mut self, person: usize, state: State, userinfo_fails: bool) -> usize {
        self.wait(CACHE_SECONDS);
        self.take_keyboard(person);
        self.world.corp.state().userinfo_status = userinfo_fails.then_some(403);
        let groups = self.hear_provider(person);
        self.model.sessions.push(Session { person, state, groups, answers: Vec::new() });
        self.model.sessions.len() - 1
    }

    /// Tells the model what Postern is about to learn by asking, and gives the groups in it.
    fn hear_provider(&mut self, who: usize) -> Option<Names> {
        let can_read = self.provider(who).state().userinfo_status.is_none();
        let groups = can_read.then(|| self.model.people[who].groups.clone());
        assert!(self.model.hear(who, self.model.now, groups.as_ref()));
        groups
    }

    fn hold(&mut self, session: usize, Tokens { jwt, refresh }: Tokens) {
        self.headers.insert(session, ("x-osmo-auth", jwt.clone()));
        self.refresh_tokens.insert(session, refresh);
        self.kept.push(Kept::SessionJwt { session, jwt, expires_at: self.model.now + JWT_SECONDS });
    }

    fn end(&mut self, session: Option<usize>) {
        if let Some(session) = session {
            self.model.sessions[session].state = State::Ended;
        }
    }

    fn take_keyboard(&mut self, who: usize) {
        self.model.people[who].has_left = false;
        self.provider(who).account(account(who), json!({"groups": self.model.people[who].groups}));
    }

    fn provider(&self, who: usize) -> &Provider {
        if who < 2 { &self.world.corp } else { &self.world.other }
    }

    fn wait(&mut self, seconds: i64) {
        self.model.now += seconds;
        self.world.clock.advance(seconds);
    }

    async fn ask(&self, header: &str, value: &str) -> String {
        decide(&self.instances[self.model.now as usize % 3], header, value).await
    }

    /// The table holds exactly the model's grants.
    async fn check_grants(&self, who: usize) {
        if let Some(user) = self.model.user(who) {
            let held = names(&self.world.grants(USERS[who]).await);
            assert_eq!(held, user.grants, "the grants of {}", USERS[who]);
        }
    }

    /// An instance may give any answer that was right within `cache_seconds`, and no other.
    async fn check_recent_sessions(&self, outcomes: &mut BTreeSet<Names>) {
        for (session, (header, value)) in self.headers.iter().rev().take(2) {
            let outcome = names(&self.ask(header, value).await);
            let answers = &self.model.sessions[*session].answers;
            let settled = answers.iter().rposition(|(at, _)| at + CACHE_SECONDS <= self.model.now);
            let recent = &answers[settled.unwrap_or(0)..];
            for name in USERS.into_iter().chain(ROLES) {
                let agrees =
                    |(_, answer): &(_, Names)| answer.contains(name) == outcome.contains(name);
                assert!(recent.iter().any(agrees), "{outcome:?} is not in {recent:?}");
            }
            outcomes.insert(outcome);
        }
    }
}

fn account(who: usize) -> &'static str {
    USERS[who].trim_start_matches("other:")
}

fn provider_name(who: usize) -> &'static str {
    if who < 2 { "corp" } else { "other" }
}

fn names(outcome: &str) -> Names {
    assert!(outcome == "401" || !outcome.starts_with(char::is_numeric), "{outcome}");
    let is_named = |name: &&str| outcome.split(' ').any(|word| word == *name);
    USERS.into_iter().chain(ROLES).filter(is_named).collect()
}

fn steps(seed: u64) -> Vec<Step> {
    let act = prop_oneof![
        4 => prop_oneof![Just(Act::SignIn), Just(Act::SignIn), Just(Act::LogIn)],
        3 => Just(Act::ApproveDevice),
        2 => prop_oneof![Just(Act::SignOut), Just(Act::SignOutAtProvider)],
        7 => Just(Act::IssueJwt),
        18 => Just(Act::Replay),
        1 => Just(Act::Recheck),
        5 => Just(Act::ChangeGroups),
        5 => prop_oneof![3 => Just(Act::MapRole), 1 => Just(Act::DeleteRole), 1 => Just(Act::Wait)],
        7 => prop_oneof![3 => Just(Act::ToggleRole), 1 => Just(Act::MakeToken)],
        2 => prop_oneof![Just(Act::EndOldestSession), Just(Act::EndAllSessions)],
        2 => prop_oneof![Just(Act::Disable), Just(Act::Unbind), Just(Act::DeleteUser), Just(Act::Leave)],
    ];
    let step = (act, 0..3_usize, any::<u16>()).prop_map(|(act, who, dice)| Step {
        act,
        who,
        dice: dice.into(),
    });
    let mut runner =
        TestRunner::new(Config { rng_seed: RngSeed::Fixed(seed), ..Config::default() });
    prop::collection::vec(step, 450).new_tree(&mut runner).unwrap().current()
}

/// `MODEL_SEED` picks another run.
#[tokio::test]
async fn no_answer_is_older_than_cache_seconds_and_the_past_changes_nothing() {
    let chosen = std::env::var("MODEL_SEED").ok().map(|seed| seed.parse().unwrap());
    let (mut run, mut outcomes) = (Run::start().await, BTreeSet::new());
    for (number, step) in steps(chosen.unwrap_or(1)).into_iter().enumerate() {
        println!("step {number}: {step:?}");
        run.wait(1);
        // No recheck may fall due unasked.
        if run.rechecked_at + RECHECK - 100 < run.model.now {
            run.recheck_all(false).await;
            run.wait(1);
        }
        run.perform(step).await;
        run.model.settle();
        run.check_grants(step.who).await;
        run.check_recent_sessions(&mut outcomes).await;
    }
    let is_lively =
        outcomes.len() > 8 && outcomes.contains(&Names::new()) && run.replayed.len() == 14;
    assert!(is_lively || chosen.is_some(), "too tame: {outcomes:?}, {:?}", run.replayed);
}
