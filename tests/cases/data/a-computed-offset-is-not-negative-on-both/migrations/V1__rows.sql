create table items (id integer);
insert into items values (1), (2), (3);
