//! The keys that the attributes take. They are the manifest's, in snake case.

use crate::arguments::Keys;
use crate::arguments::Kind::{
    self, Flag, Integer, Like, Named, Number, OneOf, Refused, Switch, Table, Text, Texts, Value,
};

const ORDER: Kind = Integer(i32::MIN as i64, i32::MAX as i64);
const COUNT: Kind = Integer(1, u32::MAX as i64);
const DURATION: Kind = Like("30s");
const SIZE: Kind = Like("64MiB");
const MANIFEST_ONLY: Kind = Refused("is not for a bean to choose; set it in app.toml, in [beans.NAME]");

pub const DEFINITION: Keys = &[
    (
        "scope",
        OneOf(&[
            "singleton",
            "pooled",
            "prototype",
            "request",
            "session",
            "websocket",
            "tenant",
        ]),
    ),
    ("lazy", Flag),
    ("primary", Flag),
    ("fallback", Flag),
    ("qualifiers", Texts),
    ("priority", ORDER),
    ("order", ORDER),
    ("autowire_candidate", Flag),
    ("default_candidate", Flag),
    ("depends_on", Texts),
    ("profile", Texts),
    ("when", Table(WHEN)),
    ("wire", Named(&Table(WIRE))),
    ("phase", ORDER),
    ("auto_start", Flag),
    ("pool", Table(&[("max", COUNT), ("idle", DURATION)])),
    (
        "limits",
        Table(&[
            ("memory", SIZE),
            ("timeout", DURATION),
            ("handles", COUNT),
            ("queue", COUNT),
        ]),
    ),
    ("annotations", Named(&Text)),
    ("transactional", Switch(TRANSACTIONAL)),
    ("roles", Texts),
    ("prefix", Text),
    ("mount", Text),
    ("source", MANIFEST_ONLY),
    ("role", MANIFEST_ONLY),
    ("allow", MANIFEST_ONLY),
    ("aliases", MANIFEST_ONLY),
    ("factory", MANIFEST_ONLY),
    (
        "name",
        Refused("is not for a bean to choose; it is called after its folder, or its [beans.NAME] in app.toml"),
    ),
    (
        "config",
        Refused("belongs in app.toml; declare the bean's own with #[derive(Settings)]"),
    ),
];

const WHEN: Keys = &[
    ("property", Texts),
    ("bean", Texts),
    ("missing_bean", Texts),
    ("single_candidate", Texts),
    ("exported", Texts),
    ("missing_export", Texts),
    ("imported", Texts),
    ("resource", Texts),
    ("web", Flag),
    ("expression", Text),
    ("version", Text),
    ("verdict", Texts),
];

const WIRE: Keys = &[
    ("bean", Text),
    ("qualifier", Text),
    ("optional", Flag),
    ("lazy", Flag),
    ("all", Flag),
];

pub const LISTEN: Keys = &[
    ("order", ORDER),
    ("condition", Text),
    ("queue", COUNT),
    (
        "phase",
        OneOf(&["before-commit", "after-commit", "after-rollback", "after-completion"]),
    ),
];

pub const FILTER: Keys = &[("paths", Texts), ("exclude", Texts)];

pub const ROUTE: Keys = &[
    ("status", Integer(200, 599)),
    ("consumes", Texts),
    ("produces", Text),
    ("envelope", Text),
    ("view", Text),
    ("on_invalid", Text),
    ("csrf", Flag),
    ("errors", Named(&Integer(400, 599))),
];

pub const WEBSOCKET: Keys = &[("on", OneOf(&["open", "message", "close"]))];

pub const PARAM: Keys = &[
    (
        "from",
        OneOf(&["path", "query", "header", "cookie", "body", "field", "principal"]),
    ),
    ("name", Text),
    ("default", Value),
];

pub const VALIDATE: Keys = &[
    ("min", Number),
    ("max", Number),
    ("pattern", Text),
    ("email", Flag),
    ("not_blank", Flag),
    ("not_null", Flag),
    ("each", Flag),
    ("message", Text),
];

pub const TRANSACTIONAL: Keys = &[
    ("enabled", Flag),
    (
        "propagation",
        OneOf(&[
            "required",
            "supports",
            "mandatory",
            "requires-new",
            "not-supported",
            "never",
            "nested",
        ]),
    ),
    (
        "isolation",
        OneOf(&[
            "default",
            "read-uncommitted",
            "read-committed",
            "repeatable-read",
            "serializable",
        ]),
    ),
    ("read_only", Flag),
    ("timeout", DURATION),
    ("datasource", Text),
    ("no_rollback_for", Texts),
    ("rollback_for", Texts),
];

pub const CACHE: Keys = &[
    ("name", Text),
    ("key", Texts),
    ("ttl", DURATION),
    ("max_entries", COUNT),
    ("max_size", SIZE),
];

pub const EVICT: Keys = &[("key", Texts)];

pub const RETRY: Keys = &[
    ("attempts", Integer(1, 100)),
    ("delay", DURATION),
    ("multiplier", Number),
    ("max_delay", DURATION),
    ("jitter", DURATION),
    ("on", Texts),
];

pub const TIMED: Keys = &[("over", DURATION)];

pub const SCHEDULE: Keys = &[
    ("cron", Text),
    ("zone", Text),
    ("fixed_rate", DURATION),
    ("fixed_delay", DURATION),
    ("each_replica", Flag),
    ("initial_delay", DURATION),
];
