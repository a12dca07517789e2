import com.alibaba.nacos.core.code.ControllerMethodsCache;
import com.alibaba.nacos.plugin.auth.exception.AccessException;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.boot.web.servlet.ServletComponentScan;
import org.springframework.core.Ordered;
import org.springframework.core.annotation.Order;
import org.springframework.http.ResponseEntity;
import org.springframework.scheduling.annotation.EnableScheduling;
import org.springframework.web.bind.annotation.ControllerAdvice;
import org.springframework.web.bind.annotation.ExceptionHandler;

/** Starts Nacos 2 from its modules. Its own main class is in the console, which is not among them. */
public final class Launcher {
  private Launcher() {}

  public static void main(String[] args) {
    var routes = SpringApplication.run(Server.class, args).getBean(ControllerMethodsCache.class);
    // The filters that check permissions know only the controllers that they are told of.
    routes.initClassMethod("com.alibaba.nacos.core.controller");
    routes.initClassMethod("com.alibaba.nacos.naming.controllers");
  }

  @SpringBootApplication(scanBasePackages = "com.alibaba.nacos")
  @ServletComponentScan("com.alibaba.nacos")
  @EnableScheduling
  @ControllerAdvice
  @Order(Ordered.HIGHEST_PRECEDENCE)
  static class Server {
    /** In a full distribution, the console gives a failed login its status. */
    @ExceptionHandler(AccessException.class)
    ResponseEntity<String> refuse(AccessException error) {
      return ResponseEntity.status(403).body(error.getErrMsg());
    }
  }
}
