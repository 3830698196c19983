create table users (id uuid primary key, name text);
create table notes (id text primary key, author uuid);
insert into users values ('0a1b2c3d-0000-4000-8000-00000000abcd', 'ann'), ('FFFFFFFF-0000-4000-8000-00000000ABCD', 'bob');
insert into notes values ('n', '0A1B2C3D-0000-4000-8000-00000000ABCD'), ('N', '0a1b2c3d-0000-4000-8000-00000000abcd');
