//! The names of statuses. Clients see them as a problem's `title` and `code`, and WIT has them as error cases.

use http::StatusCode;

/// The statuses that RFC 9110 has renamed and the `http` crate has not: the number, the new title, and the old name.
const RENAMED: [(u16, &str, &str); 2] = [
    (413, "Content Too Large", "payload-too-large"),
    (422, "Unprocessable Content", "unprocessable-entity"),
];

fn known_title(status: StatusCode) -> Option<&'static str> {
    let renamed = RENAMED.iter().find(|(number, ..)| status == *number);
    renamed.map(|(_, title, _)| *title).or(status.canonical_reason())
}

/// Returns a title such as `Not Found`.
pub(crate) fn title(status: StatusCode) -> &'static str {
    known_title(status).unwrap_or("Error")
}

/// Returns a name such as `not-found`.
pub(crate) fn name(status: StatusCode) -> String {
    title(status).replace('\'', "").replace(' ', "-").to_ascii_lowercase()
}

/// Returns the status that an error's case is named after, if any.
pub(super) fn from_case_name(case: &str) -> Option<StatusCode> {
    let is_former_name = |status: StatusCode| {
        RENAMED
            .iter()
            .any(|(number, _, former)| status == *number && case == *former)
    };
    (400..600)
        .filter_map(|number| StatusCode::from_u16(number).ok())
        .find(|status| known_title(*status).is_some() && (name(*status) == case || is_former_name(*status)))
}

#[cfg(test)]
mod tests {
    use super::from_case_name;

    /// Most names come from the `http` crate, and an update of that must not change what a case means.
    #[test]
    fn statuses_keep_their_names() {
        let names = "400 bad-request 401 unauthorized 402 payment-required 403 forbidden 404 not-found \
            405 method-not-allowed 406 not-acceptable 407 proxy-authentication-required 408 request-timeout \
            409 conflict 410 gone 411 length-required 412 precondition-failed 413 content-too-large \
            413 payload-too-large 414 uri-too-long 415 unsupported-media-type 416 range-not-satisfiable \
            417 expectation-failed 418 im-a-teapot 421 misdirected-request 422 unprocessable-content \
            422 unprocessable-entity 423 locked 424 failed-dependency 425 too-early 426 upgrade-required \
            428 precondition-required 429 too-many-requests 431 request-header-fields-too-large \
            451 unavailable-for-legal-reasons 500 internal-server-error 501 not-implemented 502 bad-gateway \
            503 service-unavailable 504 gateway-timeout 505 http-version-not-supported \
            506 variant-also-negotiates 507 insufficient-storage 508 loop-detected 510 not-extended \
            511 network-authentication-required";
        for pair in Vec::from_iter(names.split(' ')).chunks(2) {
            assert_eq!(from_case_name(pair[1]), pair[0].parse().ok(), "{pair:?}");
        }
        assert_eq!(from_case_name("error"), None);
    }
}
