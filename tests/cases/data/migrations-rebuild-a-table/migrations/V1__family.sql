create table parents (id integer primary key);
create table children (parent integer references parents on delete cascade);
insert into parents values (1);
insert into children values (1);
