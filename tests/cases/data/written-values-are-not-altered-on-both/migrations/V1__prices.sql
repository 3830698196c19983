create table prices (amount numeric(12, 2), whole bigint, wide double precision);
insert into prices values (1, 8, 1);
