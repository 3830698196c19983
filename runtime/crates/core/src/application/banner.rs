//! The banner: wasmboot's own, or the application's `banner.txt` with placeholders.

use std::path::Path;

use super::settings::{AppSettings, BannerMode};
use crate::logging;
use wasmboot_config::diagnostics::{Problem, Problems, Severity, escape_controls};
use wasmboot_config::environment::{Environment, Kind, Rank, Source};

const DEFAULT_BANNER: &str = "
  ╻ ╻┏━┓┏━┓┏┳┓┏┓ ┏━┓┏━┓╺┳╸
  ┃╻┃┣━┫┗━┓┃┃┃┣┻┓┃ ┃┃ ┃ ┃
  ┗┻┛╹ ╹┗━┛╹ ╹┗━┛┗━┛┗━┛ ╹   wasmboot ${wasmboot.version}
";

/// A banner is never a reason not to start, so its problems are warnings.
pub(super) fn print(settings: &AppSettings, folder: &Path, environment: &Environment, problems: &mut Problems) {
    if settings.banner_mode == BannerMode::Off {
        return;
    }
    let text = render(settings, folder, environment).map_err(|problem| problem.with_severity(Severity::Warning));
    let Some(text) = problems.capture(text) else {
        return;
    };
    let text = environment.secrets.mask(&text);
    if settings.banner_mode == BannerMode::Log {
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            tracing::info!("{line}");
        }
    } else if logging::console_is_text() {
        let lines: Vec<_> = text.trim_end().lines().map(escape_controls).collect();
        logging::write_to_console(&format!("{}\n\n", lines.join("\n")));
    }
}

fn render(settings: &AppSettings, folder: &Path, environment: &Environment) -> Result<String, Problem> {
    let policy = &environment.policy;
    let mut environment = environment.clone();
    let defaults = [
        ("wasmboot.version", env!("CARGO_PKG_VERSION")),
        ("app.name", &settings.name),
    ];
    let defaults = defaults.map(|(key, value)| (key.to_owned(), value.to_owned()));
    environment.add(
        Rank::Defaults,
        Source::from_pairs("the banner", Kind::Inline, defaults, policy)?,
    );
    let view = environment.all().masked();
    let file = match &settings.banner.location {
        Some(location) => policy
            .read_text(&location.resolve(policy))
            .map_err(|problem| problem.at(&location.place))?,
        None if folder.join("banner.txt").exists() => policy.read_text(&folder.join("banner.txt"))?,
        None => return view.expand(DEFAULT_BANNER),
    };
    // Each line is expanded separately, so that a problem points to its line.
    let mut banner = String::new();
    let mut start = 0;
    for line in file.text.split_inclusive('\n') {
        let end = start + line.len();
        banner += &view
            .expand(line)
            .map_err(|problem| problem.at(&file.place(start..end)))?;
        start = end;
    }
    Ok(banner)
}
