insert into log values ('two')
