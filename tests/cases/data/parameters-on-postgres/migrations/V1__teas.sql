create type mood as enum ('calm', 'wide-awake');
create type narrow as enum ('calm');
create table teas (id uuid, name text, mood mood, sizes integer[], keys bytea[], code char(4));
create table others (n narrow, day date, at timestamp(3), short varchar(3), prices numeric(4, 1)[], facts jsonb, cost numeric(4, 1));
