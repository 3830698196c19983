create table users (id uuid primary key, name text);
create table notes (id text primary key, author uuid);
create table tidy (id uuid primary key, name text);
create view people as select id as person, name from users;
insert into users values
    ('a0000000-0000-4000-8000-00000000abcd', 'ann'),
    ('B0000000-0000-4000-8000-00000000ABCD', 'bob'),
    ('c0000000-0000-4000-8000-00000000aBcD', 'cy'),
    ('{D0000000-00004000-80000000-0000abcd}', 'di');
insert into tidy values ('a0000000-0000-4000-8000-00000000abcd', 'ann'), ('c0000000-0000-4000-8000-00000000abcd', 'cy');
insert into notes values
    ('a0000000-0000-4000-8000-00000000abcd', 'C0000000-0000-4000-8000-00000000AbCd'),
    ('B0000000-0000-4000-8000-00000000ABCD', 'd000000000004000800000000000abcd');
update users set name = 'cyd' where id = 'c0000000-0000-4000-8000-00000000abcd';
create table events (subject uuid, other uuid);
create table seen (what text);
