create table people (id bigint primary key, name text not null, bio text);
insert into people values (7, 'Ada', 'Counts');
