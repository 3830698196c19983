insert into log values ('ten');
