create table rooms (id uuid, name varchar(5), price numeric(10, 2), starts timestamp, day date, is_free boolean);
insert into rooms values ('0a1b2c3d-0000-4000-8000-00000000abcd', 'blue', 1.10, '2027-03-01T10:00:00Z', '2027-03-01', true);
