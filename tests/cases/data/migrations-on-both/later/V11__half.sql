create table half (a int);
insert into log values ('three');
insert into nowhere
  values (1);
