create table users (hash text);
insert into users values ('secret');
