create table codes (id integer primary key, wide decimal(30, 2), label string, doc json, ratio real, name text);
insert into codes (name) values ('tea');
create table tight (anything any) strict;
insert into tight values (null);

create view shown as select name from codes;
create trigger through instead of update on shown begin update codes set name = new.name where name = old.name; end;
