//! Uploads, and bodies that stream.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::{Value, json};

use super::controller;
use crate::support::{Response, Running, assert_contains, connect, get, send};

crate::trials![
    uploads_larger_than_the_beans_memory_go_through_the_disk,
    an_invalid_multipart_form_gets_a_4xx,
    a_file_needs_no_name_and_text_has_the_forms_charset,
    a_forms_charset_covers_all_its_parts_and_names,
    openapi_describes_how_values_are_sent,
    a_form_is_intact_after_its_csrf_token_is_read,
    bodies_larger_than_the_beans_memory_stream_both_ways,
    a_failure_halfway_breaks_the_connection_and_is_logged_with_the_requests_id,
    events_arrive_one_by_one_and_end_with_the_client_or_the_server,
];

const MULTIPART: &str = "content-type: multipart/form-data; boundary=edge";

fn part(disposition: &str, contents: &[u8]) -> Vec<u8> {
    [
        format!("--edge\r\ncontent-disposition: form-data; {disposition}\r\n\r\n").as_bytes(),
        contents,
        b"\r\n",
    ]
    .concat()
}

fn upload(server: &Running, parts: &[Vec<u8>]) -> Response {
    send(
        server.address,
        "POST /uploads",
        &[MULTIPART],
        &[&parts.concat()[..], b"--edge--\r\n"].concat(),
    )
    .unwrap()
}

fn uploads_larger_than_the_beans_memory_go_through_the_disk() {
    let app = controller("limits.memory = '4MiB'\n[server.multipart]\nlocation = 'spool'");
    std::fs::create_dir(app.path("spool")).unwrap();
    let server = app.serve();
    let parts = [
        part(
            "name=files; filename=\"../../etc/größe.txt\"\r\ncontent-type: text/plain",
            b"\x01\x02",
        ),
        part("name=files; filename=large", &vec![3; 8_000_001]),
        part("name=ignored; filename=other", &vec![0; 3 << 20]),
        part("name=files; filename=last", b"\x04"),
        part("name=files; filename=\"\"", b""),
        part("name=small; filename=small", b"\xff"),
        part("name=title", "Grüße".as_bytes()),
    ];
    let expected = json!([
        "Grüße",
        "Some([255])",
        "größe.txt text/plain 2 2/3",
        "large application/octet-stream 8000001 8000001/24000003",
        "last application/octet-stream 1 1/4"
    ]);
    assert_eq!(upload(&server, &parts).text().parse::<Value>().unwrap(), expected);
    assert_eq!(std::fs::read_dir(app.path("spool")).unwrap().count(), 0);

    // With the spool folder removed, small uploads still work. The large one fails, which shows that it used this
    // folder.
    std::fs::remove_dir(app.path("spool")).unwrap();
    assert_eq!(
        [upload(&server, &parts[3..]).status, upload(&server, &parts).status],
        [200, 500]
    );
    assert_contains(&server.stop(), "an upload cannot be stored: no such file or directory");
}

fn an_invalid_multipart_form_gets_a_4xx() {
    let server = controller("[server.limits]\nbody-size = '1KiB'\nfields = 6").serve();
    let title = part("name=title", b"a");
    let file = part("name=files; filename=a", b"a");
    for (parts, status, detail) in [
        (vec![file.clone()], 400, r#"{"field":"title","message":"is required"}"#),
        (
            vec![title.clone(), part("filename=a", b"a")],
            400,
            "Part 2 of the form has no name",
        ),
        (
            vec![part(
                "name=title\r\ncontent-transfer-encoding: quoted-printable",
                b"=41",
            )],
            400,
            "Part 1 of the form has a Content-Transfer-Encoding",
        ),
        (
            vec![title.clone(), part("name=files.upload-id", b"0")],
            200,
            r#"["a","None"]"#,
        ),
        (
            [vec![title.clone()], vec![file.clone(); 4]].concat(),
            400,
            "at most 3 items",
        ),
        (vec![file; 7], 413, "more than 6 fields"),
        (vec![part("name=title", &[b'a'; 2000])], 413, "limit of 1KiB"),
        (
            vec![title, part("name=small; filename=a", &[0; 2000])],
            413,
            "limit of 1KiB",
        ),
        (
            vec![b"--edge\r\nx: ".to_vec(), vec![b'a'; 4 << 20]],
            400,
            "headers do not end",
        ),
    ] {
        let response = upload(&server, &parts);
        assert_contains(&response.text(), detail);
        assert_eq!(response.status, status, "{detail}");
    }
    assert_eq!(
        send(server.address, "POST /uploads", &[super::JSON], b"{}")
            .unwrap()
            .status,
        415
    );
    assert_eq!(
        send(server.address, "POST /uploads", &[MULTIPART], b"--edge\r\n")
            .unwrap()
            .status,
        400
    );
    assert_eq!(
        send(
            server.address,
            "POST /uploads",
            &["content-type: multipart/form-data"],
            b"a"
        )
        .unwrap()
        .status,
        400
    );
}

fn a_file_needs_no_name_and_text_has_the_forms_charset() {
    let server = controller("").serve();
    let parts = [
        part("name=_charset_", b"iso-8859-1"),
        part("name=title\r\ncontent-transfer-encoding: 8BIT", b"\xe9"),
        part("name=files\r\ncontent-type: image/png", b"\xff\x01"),
        part("name=files", b"a"),
        part("name=files; filename=\"%22a%22%0A\"", b"a"),
    ];
    let expected = json!([
        "é",
        "None",
        " image/png 2 2/256",
        " application/octet-stream 1 1/97",
        "\"a\"%0A application/octet-stream 1 1/97"
    ]);
    assert_eq!(upload(&server, &parts).text().parse::<Value>().unwrap(), expected);

    let labelled = part("name=title\r\ncontent-type: text/plain ; charset=utf-8", "é".as_bytes());
    assert_eq!(upload(&server, &[parts[0].clone(), labelled]).text(), r#"["é","None"]"#);

    let claim = br#"title=a&files=[{"uploadId":0,"filename":"../a","contentType":"a","size":1}]"#;
    let form = "content-type: application/x-www-form-urlencoded";
    assert_contains(
        &send(server.address, "POST /uploads", &[form], claim).unwrap().text(),
        "must be a file",
    );
}

fn a_forms_charset_covers_all_its_parts_and_names() {
    let server = controller("").serve();
    let title = part("name=title", b"\xd7\xe0\xe9");
    let charset = part("name=_charset_", b"windows-1251");
    assert_eq!(
        upload(&server, &[title.clone(), charset.clone()]).text(),
        r#"["Чай","None"]"#
    );

    let file = b"--edge\r\ncontent-disposition: form-data; name=\"files\"; filename=\"\xd7.txt\"\r\n\r\na\r\n".to_vec();
    assert_contains(
        &upload(&server, &[charset, title.clone(), file.clone()]).text(),
        "Ч.txt",
    );

    for (parts, status) in [
        (vec![title], 400),
        (vec![part("name=title", b"a"), file], 400),
        (vec![part("name=_charset_", b"klingon")], 415),
        (
            vec![part("name=title\r\ncontent-type: text/plain; charset=klingon", b"a")],
            415,
        ),
    ] {
        assert_eq!(upload(&server, &parts).status, status);
    }
}

fn openapi_describes_how_values_are_sent() {
    let server = controller(
        "functions.sources.params = { languages.from = 'cookie', trace-id.from = 'principal' }\n\
         functions.add = { route = 'GET /sum', params = { left-side.name = 'n', right-side.name = 'n' } }\n\
         [app.security]\nusers.ada.password = 'lovelace'",
    )
    .serve();
    let document: Value = get(server.address, "/openapi.json").1.parse().unwrap();
    let paths = &document["paths"];
    let form = &paths["/uploads"]["post"]["requestBody"]["content"]["multipart/form-data"]["schema"]["properties"];
    assert_eq!(form["small"]["anyOf"][0], form["files"]["items"]);

    let sources = &paths["/sources"]["get"];
    assert_eq!(sources["parameters"][1]["explode"], false);
    assert_eq!(sources["security"], json!([{ "basic": [] }, {}]));
    let [only] = &paths["/sum"]["get"]["parameters"].as_array().unwrap()[..] else {
        panic!("{}", paths["/sum"])
    };
    assert_eq!((&only["name"], &only["required"]), (&json!("n"), &json!(true)));
}

fn a_form_is_intact_after_its_csrf_token_is_read() {
    let app = controller("");
    app.write("templates/token.txt", "{{ csrf_token() }}");
    let server = app.serve();
    let page = send(server.address, "GET /page?view=token.txt", &[], b"").unwrap();
    let cookie = format!("cookie: {}", page.header("set-cookie"));
    for (token, status) in [(page.text(), 200), ("wrong".to_owned(), 403)] {
        let form = [
            part("name=_csrf", token.as_bytes()),
            part("name=a; filename=a", b"a"),
            b"--edge--".to_vec(),
        ]
        .concat();
        let response = send(server.address, "PUT /digest", &[MULTIPART, &cookie], &form).unwrap();
        assert_eq!(
            (
                response.status,
                response.text().starts_with(&format!("{}/", form.len()))
            ),
            (status, status == 200)
        );
    }
}

fn bodies_larger_than_the_beans_memory_stream_both_ways() {
    let server = controller("limits.memory = '4MiB'").serve();
    assert_eq!(
        send(server.address, "PUT /digest", &[], &vec![2; 10_000_000])
            .unwrap()
            .text(),
        "10000000/20000000"
    );
    let download = send(server.address, "GET /download?size=10000000", &[], b"").unwrap();
    assert!(download.body == vec![7; 10_000_000] && download.header("content-type") == "application/octet-stream");
}

fn a_failure_halfway_breaks_the_connection_and_is_logged_with_the_requests_id() {
    let mut server = controller("").serve();
    assert!(send(server.address, "GET /download?size=1000000&fail=true", &[], b"").is_err());
    assert_contains(&server.wait_for("`web` trapped in `download`"), "(GET /download)");

    let response = send(server.address, "DELETE /fail/unmapped?token=secret", &[], b"").unwrap();
    let id = response.header("x-request-id");
    assert_eq!(response.text().parse::<Value>().unwrap()["requestId"], id);
    assert_contains(
        &server.wait_for(&format!("Request {id} (DELETE /fail/unmapped): ")),
        "give the case a status in its route: errors.unmapped = 409",
    );
    assert_eq!(get(server.address, "/hello/a").0, 200);
}

fn events_arrive_one_by_one_and_end_with_the_client_or_the_server() {
    let mut server = controller("limits.timeout = 0").serve();
    let listen = |address| {
        let mut stream = connect(address).unwrap();
        stream
            .write_all(b"GET /ticks?count=1000000 HTTP/1.1\r\nhost: test\r\naccept-encoding: gzip\r\n\r\n")
            .unwrap();
        let mut reader = BufReader::new(stream);
        assert!(reader.by_ref().lines().any(|line| line.unwrap() == "data: 2"));
        reader
    };
    drop(listen(server.address));
    server.wait_for("the client has gone");
    let _listening = listen(server.address);
    let log = server.stop();
    assert!(
        log.contains("the server is closing") && !log.contains("ERROR") && !log.contains("cut off"),
        "{log}"
    );
}
