create table tokens (name text, ends timestamp default (datetime('now', '+10 minutes')), plain text);
create index by_end on tokens (ends);
insert into tokens (name, plain) values ('own-live', datetime('now', '+10 minutes'));
insert into tokens values
    ('own-dead', datetime('now', '-10 minutes'), datetime('now', '-10 minutes')),
    ('stored-live', strftime('%Y-%m-%dT%H:%M:%f000Z', 'now', '+5 minutes'), strftime('%Y-%m-%dT%H:%M:%fZ', 'now', '+5 minutes')),
    ('stored-dead', strftime('%Y-%m-%dT%H:%M:%f000Z', 'now', '-5 minutes'), strftime('%Y-%m-%dT%H:%M:%fZ', 'now', '-5 minutes'));
create view live as select name from tokens where plain > now();

create table visits (came datetime default current_timestamp, left_at timestamp);
insert into visits values
    ('2027-03-01 12:00:00', '2027-03-01T11:00:00.000000Z'),
    ('2027-03-01T11:30:00.000000Z', '2027-03-01 13:00:00'),
    ('2027-03-02T00:15:00+12:00', null);

create view current as select name from tokens where plain > current_timestamp;
create view named (who) as select upper(name) from current -- It uses another.
;
create view mixed as select came from visits union all select '2027-01-01T00:00:00Z';
create table epochs (ends bigint);
