use std::path::Path;
use std::sync::Arc;

use super::{Account, Confinement, Limits, Policy, QuotaExceeded, Tree, ambient};
use crate::diagnostics::{Problems, Secrets};
use crate::environment::{Environment, Inputs, Located};

/// A policy that is confined to `version` in the folder. Beside that lies `host.toml`.
fn restricted(folder: &Path) -> Arc<Policy> {
    let home = folder.join("version");
    std::fs::create_dir(&home).unwrap();
    std::fs::write(home.join("app.toml"), "app.config.import = '../host.toml'").unwrap();
    std::fs::write(folder.join("host.toml"), "password = 'of the host'").unwrap();
    let account = Account::new("shop".into(), Arc::new(Limits::small()), folder.join("account"));
    let tree = Tree {
        root: home.clone(),
        home,
        display_name: "shop".to_owned(),
        is_template: false,
        format: 2,
    };
    let confinement = Confinement::new(vec![tree], account.files(), Vec::new());
    Policy::restricted(account, confinement)
}

fn assert_restricted(policy: &Arc<Policy>, folder: &Path) {
    assert!(ambient().is_none());
    let too_much = policy.charge_memory(policy.limits.memory as usize + 1);
    assert_eq!(too_much.err(), Some(QuotaExceeded("memory")));

    let outside = folder.join("version/../host.toml");
    assert_eq!(policy.read_text(&outside).unwrap_err().code, "refused");
    assert_eq!(policy.list(folder).unwrap_err().code, "refused");
    let written = Located {
        value: outside,
        place: None,
    };
    assert!(!written.resolve(policy).exists());

    let inputs = Inputs {
        manifest: folder.join("version/app.toml"),
        working_folder: folder.join("version"),
        policy: policy.clone(),
        ..Inputs::default()
    };
    let environment = Environment::load(&inputs, Secrets::default(), &mut Problems::default());
    assert!(environment.all().get("app.config.import").unwrap().is_some());
    assert_eq!(environment.all().get("password").unwrap(), None);
    assert!(policy.memory.used() > 0);
    assert!(policy.confinement().unwrap().take_violations().has_errors());
}

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "the test is about raw spawns")]
async fn a_raw_spawn_keeps_the_quotas_and_the_confinement() {
    let folder = tempfile::tempdir().unwrap();
    let policy = restricted(folder.path());
    let path = folder.path().to_owned();
    let check = {
        let policy = policy.clone();
        move || assert_restricted(&policy, &path)
    };
    let work = async move {
        let in_task = check.clone();
        tokio::spawn(async move { in_task() }).await.unwrap();
        tokio::task::spawn_blocking(check.clone()).await.unwrap();
        std::thread::spawn(check).join().unwrap();
    };
    policy.spawn(work).await.unwrap();
}

#[test]
fn an_unlimited_policy_reads_any_file() {
    let folder = tempfile::tempdir().unwrap();
    restricted(folder.path());
    let inputs = Inputs {
        manifest: folder.path().join("version/app.toml"),
        ..Inputs::default()
    };
    let environment = Environment::load(&inputs, Secrets::default(), &mut Problems::default());
    assert_eq!(environment.all().get("password").unwrap().unwrap(), "of the host");
}

#[tokio::test]
async fn only_a_restricted_policy_is_ambient_in_its_tasks_and_threads() {
    let folder = tempfile::tempdir().unwrap();
    let name = || ambient().map(|policy| policy.name().to_owned());
    for (policy, expected) in [(restricted(folder.path()), Some("shop")), (Policy::unlimited(), None)] {
        assert_eq!(policy.spawn(async move { name() }).await.unwrap().as_deref(), expected);
        assert_eq!(policy.run_blocking(name).await.as_deref(), expected);
        let thread = policy.spawn_thread("test", name).unwrap();
        assert_eq!(thread.join().unwrap().as_deref(), expected);
    }
}
