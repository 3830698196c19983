//! Writes each event that it hears to the log.

use exports::audit::log::trail::{Guest, Subject};

wit_bindgen::generate!({
    inline: "
        package audit:log@1.0.0;

        interface trail {
            record subject { id: option<u64> }

            note: func(event: string, subject: subject);
        }

        world trail-bean {
            export trail;
        }
    ",
});

struct Trail;
export!(Trail);

impl Guest for Trail {
    fn note(event: String, subject: Subject) {
        match subject.id {
            Some(id) => println!("{event} #{id}"),
            None => println!("{event}"),
        }
    }
}
