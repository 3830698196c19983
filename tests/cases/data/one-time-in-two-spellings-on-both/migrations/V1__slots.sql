create table slots (
    id integer primary key,
    room text,
    starts timestamp,
    ends timestamp,
    constraint ends_later check (ends > starts),
    unique (room, starts)
);
create table alarms (name text, rings timestamp, is_on boolean);
create unique index one_at_a_time on alarms (lower(name), rings) where is_on;

insert into slots values (1, 'a', '2027-03-01 12:00:00', '2027-03-01 13:00:00');
insert into alarms values ('tea', '2027-03-01T12:00:00.000000Z', true);
