//! Which bundles serve a locale. Names here are in lower case with `_`, as in `zh_hant_tw`.

/// No file name is longer, so no bundle has a longer locale.
const MAX_LOCALE_LENGTH: usize = 255;

/// The regions that write Chinese in each script, the most usual first.
const CHINESE_REGIONS: [(&str, [&str; 3]); 2] = [("hans", ["cn", "sg", "my"]), ("hant", ["tw", "hk", "mo"])];

pub fn normalise(locale: &str) -> String {
    let locale = &locale[..locale.floor_char_boundary(MAX_LOCALE_LENGTH)];
    locale.trim_matches(['_', ' ']).replace('-', "_").to_lowercase()
}

/// Returns the locale as HTTP and HTML spell it: `zh-Hant-TW`.
pub fn tag(locale: &str) -> String {
    let parts = locale.split('_').enumerate().map(|(index, part)| match part.len() {
        2 if index > 0 => part.to_uppercase(),
        4 if index == 1 && is_script(part) => part[..1].to_uppercase() + &part[1..],
        _ => part.to_owned(),
    });
    Vec::from_iter(parts).join("-")
}

fn is_script(part: &str) -> bool {
    part.len() == 4 && part.bytes().all(|byte| byte.is_ascii_alphabetic())
}

struct Parts<'a> {
    language: &'a str,
    /// For Chinese, the region implies it if it is not stated.
    script: Option<&'a str>,
    region: Option<&'a str>,
}

impl<'a> Parts<'a> {
    fn of(locale: &'a str) -> Self {
        let mut parts = locale.split('_').peekable();
        let language = parts.next().unwrap_or_default();
        let stated = parts.next_if(|part| is_script(part));
        let region = parts.next();
        Self {
            language,
            script: stated.or_else(|| implied_script(language, region?)),
            region,
        }
    }
}

fn implied_script(language: &str, region: &str) -> Option<&'static str> {
    let found = CHINESE_REGIONS.iter().find(|(_, regions)| regions.contains(&region));
    found.filter(|_| language == "zh").map(|(script, _)| *script)
}

/// Returns the bundles to try, best first: `de_ch`, then `de`. A script counts for more than a region.
pub fn fallbacks(locale: &str) -> Vec<String> {
    let shorter = std::iter::successors(Some(locale), |locale| Some(locale.rsplit_once('_')?.0));
    let mut names: Vec<String> = shorter.filter(|name| !name.is_empty()).map(str::to_owned).collect();
    let Parts {
        language,
        script,
        region,
    } = Parts::of(locale);
    let Some(script) = script.or((language == "zh").then_some("hans")) else {
        return names;
    };
    let with_script = format!("{language}_{script}");
    names.retain(|name| *name == locale || (name != language && *name != with_script));
    let add_region = |region: &str, names: &mut Vec<String>| {
        names.push(format!("{with_script}_{region}"));
        if implied_script(language, region).is_none_or(|implied| implied == script) {
            names.push(format!("{language}_{region}"));
        }
    };
    if let Some(region) = region {
        add_region(region, &mut names);
    }
    names.push(with_script.clone());
    // Chinese without a script is simplified.
    if script == "hans" {
        names.push(language.to_owned());
    }
    for (_, regions) in CHINESE_REGIONS.iter().filter(|(own, _)| *own == script) {
        for region in regions {
            add_region(region, &mut names);
        }
    }
    names.push(language.to_owned());
    names
}

/// Whether two locales have one language, and not different scripts.
pub fn are_compatible(one: &str, other: &str) -> bool {
    let one = Parts::of(one);
    let other = Parts::of(other);
    let scripts = one.script.zip(other.script);
    one.language == other.language && scripts.is_none_or(|(one, other)| one == other)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_counts_for_more_than_a_region() {
        for (asked, bundles, expected) in [
            ("zh-Hant-TW", "zh zh_cn zh_tw", Some("zh_tw")),
            ("zh-Hant", "zh zh_cn zh_tw", Some("zh_tw")),
            ("zh-HK", "zh zh_cn zh_tw", Some("zh_tw")),
            ("zh-TW", "zh zh_hans zh_hant", Some("zh_hant")),
            ("zh-Hant-CN", "zh_cn zh_tw", Some("zh_tw")),
            ("zh-Hans-HK", "zh_cn zh_hk", Some("zh_cn")),
            ("zh-Hant-HK", "zh_hant zh_hk zh_tw", Some("zh_hk")),
            ("zh-SG", "zh_cn zh_tw", Some("zh_cn")),
            ("zh", "zh_cn zh_tw", Some("zh_cn")),
            ("zh-CN", "zh zh_sg", Some("zh")),
            ("zh-TW", "zh_cn", None),
            ("sr-Latn-RS", "sr sr_latn", Some("sr_latn")),
            ("de-CH", "de de_at", Some("de")),
        ] {
            let names = fallbacks(&normalise(asked));
            let found = names.iter().find(|name| bundles.split(' ').any(|known| known == *name));
            assert_eq!(found.map(String::as_str), expected, "{asked}");
        }
    }
}
