create table lines (price numeric(12, 2), amount bigint);
create table posts (tags text[]);
insert into posts values (null);
